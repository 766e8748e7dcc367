"""How a model's counts were made, beyond its options, so that scoring can make them alike."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

from score_ehr.options import CohortOptions

PREDICTION_TIME = "prediction_time"
# What OMOP's tables and FHIR's resources have in common.
EventKind = Literal["diagnoses", "drugs", "procedures", "observations", "visits"]
# One prescription can leave all of these. The first is the nearest to one record for each.
DrugRecord = Literal["orders", "dispensings", "administrations", "statements"]


class CountingRules(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    layout: str = "wide"
    # The sources that had events. None where a layout has no such thing, or it was not recorded.
    kinds: list[EventKind] | None = None
    drug_records: list[DrugRecord] = []
    # Nothing after the index counted, as with a MEDS prediction time.
    stops_at_index: bool = False
    # A long table had rows with a date and no code, which mark a visit.
    marks_visits: bool = False
    problem_list_only: bool = False
    # Of a FHIR resource's several codings, those of these vocabularies were taken first.
    vocabularies: list[str] = []
    # Other names of the cohort's codes: OMOP's source concepts, MEDS's parents.
    aliases: dict[str, list[str]] = {}

    @classmethod
    def of_format_1(cls, layout: str, options: CohortOptions) -> Self:
        """That format kept no record, but a MEDS label file has prediction times."""
        predicts = layout == "meds" and options.index_date in (None, PREDICTION_TIME)
        return cls(layout=layout, stops_at_index=predicts)
