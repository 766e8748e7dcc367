"""What is kept of each resource once it has been read."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from score_ehr.counting_rules import DrugRecord, EventKind
from score_ehr.sources.fhir.elements import Codes


class FactRole(Enum):
    """Where in a resource a fact was found."""

    RESOURCE = auto()
    CLAIM = auto()  # a Claim or ExplanationOfBenefit, of which only the parts count
    ADJUDICATED = auto()  # a diagnosis, procedure or item of an ExplanationOfBenefit
    SUBMITTED = auto()  # the same, of a Claim
    REASON = auto()  # the reason for an Encounter
    INDICATION = auto()  # the reason for a drug or a procedure
    INGREDIENT = auto()  # of a Medication that has no code of its own


CLAIM_ROLES = frozenset({FactRole.CLAIM, FactRole.ADJUDICATED, FactRole.SUBMITTED})


@dataclass(frozen=True, slots=True)
class Drug:
    """A Medication or Substance. Each ingredient is a drug, or a reference to one."""

    codes: Codes
    ingredients: tuple["Drug | str", ...] = ()


class Result(NamedTuple):
    """The value of an Observation: a number, or text such as ">60" or "positive"."""

    value: float | str
    unit: str | None = None


@dataclass(slots=True)
class Fact:
    """The content of one resource, or of one coded part of it.

    Its references are resolved later, because the resources that they refer to may be in a later
    file. Two facts are equal if they count alike.
    """

    kind: EventKind
    subject: str | None = field(compare=False)
    time: int | None
    in_utc: bool
    encounter: str | None = field(compare=False)
    codes: Codes = ()
    components: tuple[Codes, ...] = ()
    # The results for `codes` and for each component. Empty if there are none, or none are needed.
    results: tuple[Result | None, ...] = ()
    medication: Drug | str | None = None
    # The Conditions that an Encounter lists, or other references to the same claim.
    related: tuple[str, ...] = field(default=(), compare=False)
    visit_types: Codes = field(default=(), compare=False)
    drug_record: DrugRecord | None = None
    is_problem: bool = False  # on the problem list, and not an encounter diagnosis
    is_active: bool = field(default=False, compare=False)
    role: FactRole = FactRole.RESOURCE
    parts: tuple["Fact", ...] = ()

    # These are set when references are resolved.
    part_of: "Fact | None" = None
    visit: Hashable = None  # equal for the facts of one Encounter
    claim: int | None = None  # equal for a Claim, its resubmissions and their explanations


@dataclass(frozen=True, slots=True)
class Skipped:
    """A resource that does not count."""

    reason: str
    is_final: bool = field(default=True, compare=False)  # false if the event may yet happen
    subject: str | None = field(default=None, compare=False)
    # A Condition's Encounter and codes. They do not count as that Encounter's reason either.
    encounter: str | None = field(default=None, compare=False)
    codes: Codes = field(default=(), compare=False)


@dataclass(frozen=True, slots=True)
class ReportDetails:
    """A DiagnosticReport, with the Observations that it contains."""

    subject: str | None = field(compare=False)
    results: tuple[Fact | Skipped, ...]


@dataclass(slots=True)
class Person:
    id: str | None
    born: int | None
    sex: str | None
    identifiers: list[str] = field(compare=False)
    links: list[tuple[str, str | None]]  # another Patient, and how they are related
    facts: list[Fact] = field(default_factory=list)


Content = Fact | Person | Drug | ReportDetails | Skipped
DELETED = Skipped("deleted")


def count_resources(facts: Iterable[Fact]) -> int:
    return len({id(fact.part_of or fact) for fact in facts})
