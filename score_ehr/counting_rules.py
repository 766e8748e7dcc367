"""How a model's training events were counted, so that scoring can count in the same way."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

from score_ehr.options import CohortOptions
from score_ehr.table_mapping import TableMapping

PREDICTION_TIME = "prediction_time"
# The kinds of event that both OMOP tables and FHIR resources have.
EventKind = Literal["diagnoses", "drugs", "procedures", "observations", "visits"]
# One prescription can produce all of these records. They are in order of preference: orders come
# closest to one record per prescription.
DrugRecord = Literal["orders", "dispensings", "administrations", "statements"]


CURRENT_VERSION = 2
# The client of release 0.2.0 rejects unknown fields, so the service sends these separately.
LATER_FIELDS = {"version", "tables", "queries", "has_claims", "panel_anchors"}


class CountingRules(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    layout: str = "wide"
    # A model goes on counting by the rules that it was trained with. Model formats 1 and 2 have 1.
    version: int = 1
    # The kinds of event that occurred. None if the layout has no kinds, or they were not recorded.
    kinds: list[EventKind] | None = None
    drug_records: list[DrugRecord] = []
    # Events after the index date were not counted, as with a MEDS prediction time.
    stops_at_index: bool = False
    # A long table had rows with a date and no code, which mark a visit.
    marks_visits: bool = False
    problem_list_only: bool = False
    # A FHIR export had Claims or ExplanationOfBenefits.
    has_claims: bool = False
    # If a FHIR resource had several codings, these vocabularies were preferred.
    vocabularies: list[str] = []
    # Other names for the cohort's codes: OMOP source concepts and MEDS parent codes.
    aliases: dict[str, list[str]] = {}
    # How each raw table was read, by its name.
    tables: dict[str, TableMapping] = {}
    # The names of the queries that selected OMOP or MEDS tables from a database.
    queries: list[str] = []
    # The anchors of a whole panel, if they decided which OMOP events count as their source concept.
    panel_anchors: list[str] = []

    @property
    def counts_claims(self) -> bool:
        """Only a FHIR export shows whether the training data included claims."""
        return self.version >= 2 and (self.has_claims or self.layout != "fhir")

    @classmethod
    def from_format_1(cls, layout: str, options: CohortOptions) -> Self:
        """Infer the rules for a model file of format 1, which does not store them.

        A MEDS model is assumed to have used the prediction times of its label file.
        """
        has_prediction_time = layout == "meds" and options.index_date in (None, PREDICTION_TIME)
        return cls(layout=layout, stops_at_index=has_prediction_time)
