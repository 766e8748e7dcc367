"""A panel: the models of several phenotypes that were built on one label-free fit."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Self

from pydantic import BaseModel, ConfigDict, Field

from model_core.diagnostics import Diagnostic, most_severe_first
from score_ehr.diagnostics import CATALOGUE, CohortWarning
from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.io.definitions import MAX_PHENOTYPES
from score_ehr.persistence.archive import (
    FORMAT,
    as_damage,
    damaged,
    has_member,
    read_fields,
    read_members,
    write_members,
)
from score_ehr.persistence.model_file import MANIFEST, PANEL_INDEX
from score_ehr.persistence.shared_part import SharedPart
from score_ehr.scoring.phenotype_model import PhenotypeModel

_SHARED = "shared"
# With more versions of one warning than this, only the first is given in full.
_MAX_VARIANTS = 3


class _Index(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)

    format: int
    phenotypes: list[str] = Field(min_length=1)  # member k is in the file `members/k`


@dataclass(frozen=True)
class PanelModel:
    """`failures` has the reason for each definition that gave no model.

    They are not saved, because a reason may quote a cell of patient data.
    """

    shared: SharedPart
    members: Mapping[str, PhenotypeModel]
    failures: Mapping[str, str] = field(default_factory=dict)

    @property
    def non_code_columns(self) -> list[str]:
        """The members' label columns and ignored columns."""
        configs = (model.config for model in self.members.values())
        names = dict.fromkeys(name for config in configs for name in (config.label, *config.ignore))
        return [name for name in names if not self.shared.without_anchors.is_known(name)]

    def training_warnings(self) -> list[Diagnostic]:
        failed = [
            CohortWarning.phenotype_failed(f"{quote(name)} has no model. {reason}")
            for name, reason in self.failures.items()
        ]
        return failed + merge_warnings({n: m.report["warnings"] for n, m in self.members.items()})

    def with_members(self, added: "PanelModel") -> "PanelModel":
        """Return the panel with these members too. They replace any of the same name."""
        failures = {n: reason for n, reason in self.failures.items() if n not in added.members}
        return PanelModel(
            self.shared, {**self.members, **added.members}, {**failures, **added.failures}
        )

    def to_bytes(self) -> bytes:
        """Return a zip of the shared part and of each member's own part."""
        index = _Index(format=FORMAT, phenotypes=list(self.members))
        members = {f"members/{k}": m.to_member_bytes() for k, m in enumerate(self.members.values())}
        return write_members(
            {PANEL_INDEX: index.model_dump_json().encode(), _SHARED: self.shared.content, **members}
        )

    @classmethod
    def from_bytes(cls, data: bytes, limits: ReadLimits = ReadLimits()) -> Self:  # noqa: B008
        if has_member(data, MANIFEST):
            raise CohortError("This file holds one model, and a panel is needed.", "model")
        files = read_members(data, limits, MAX_PHENOTYPES + 2)
        with as_damage():
            index = _Index.model_validate(read_fields(PANEL_INDEX, files))
        paths = {name: f"members/{number}" for number, name in enumerate(index.phenotypes)}
        if files.keys() != {PANEL_INDEX, _SHARED, *paths.values()}:
            raise damaged("its files are not those that its list of phenotypes names")
        shared = SharedPart.from_bytes(files[_SHARED], limits)
        members = {
            name: PhenotypeModel.from_bytes(files[path], limits, shared)
            for name, path in paths.items()
        }
        return cls(shared, members)


def load_model_or_panel(
    data: bytes,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
) -> PhenotypeModel | PanelModel:
    is_panel = has_member(data, PANEL_INDEX)
    return (PanelModel if is_panel else PhenotypeModel).from_bytes(data, limits)


def merge_warnings(by_phenotype: Mapping[str, Sequence[Diagnostic]]) -> list[Diagnostic]:
    """Give each warning once, and name its phenotypes unless it applies to all of them."""
    by_code: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, warnings in by_phenotype.items():
        for warning in warnings:
            by_code[warning["code"]][warning["message"]].append(name)
    merged = []
    for code, names_by_text in by_code.items():
        texts = [
            text if len(names) == len(by_phenotype) > 1 else f"{format_examples(names)}: {text}"
            for text, names in names_by_text.items()
        ]
        if len(texts) > _MAX_VARIANTS:
            others = chain.from_iterable(list(names_by_text.values())[1:])
            texts = [f"{texts[0]} A similar warning applies to {format_examples(others, 50)}."]
        merged += [Diagnostic(code=code, message=text) for text in texts]
    return most_severe_first(merged, CATALOGUE)
