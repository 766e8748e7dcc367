"""Check that scored patients have the lab values that a model relies on."""

from collections.abc import Collection, Mapping

from model_core.diagnostics import Diagnostic
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.features.encoding import EncodedPatient, Features
from score_ehr.features.labs.encoder import tail_of
from score_ehr.report.data_summary import TrainingTotals

# If this share of the training cohort had a value, one patient without any is unexpected.
_NEARLY_ALL = 0.9
_NONE: Mapping[str, int] = {}


def missing_values_warning(names: Collection[str], advice: str) -> Diagnostic:
    return CohortWarning.missing_lab_values(
        f"The model relies on the values of {format_examples(names)}, and none was given. Missing "
        f"values are scored as typical ones, so cases may be missed. {advice}"
    )


class ValueWatch:
    """`watched` has the position and name of each analyte that affects the scores."""

    def __init__(self, features: Features, training: TrainingTotals | None) -> None:
        self.watched: dict[int, str] = {}
        self._code_columns: set[int] = set()
        self._is_always_measured = False
        if (labs := features.labs) and training and (totals := training.get("lab_values")):
            self.watched = {k: name for k, name in enumerate(labs.names) if name in totals}
            codes = (labs.analytes[position].code for position in self.watched)
            self._code_columns = {features.codes.index(code) for code in codes}
            most = max(measured for measured, *_ in totals.values())
            self._is_always_measured = most >= _NEARLY_ALL * training["rows"]

    def check(self, patient: EncodedPatient) -> Mapping[str, int]:
        """Add any warning to the patient's, and return the tail of each watched value."""
        if not self.watched:
            return _NONE
        if (results := patient.lab_results) and results.has_values:
            medians = results.medians
            return {
                name: tail_of(medians[k][2]) for k, name in self.watched.items() if k in medians
            }
        if self._is_always_measured or not self._code_columns.isdisjoint(patient.columns):
            advice = "`POST /phenotype` takes them in `measurements`."
            patient.warnings.append(missing_values_warning(self.watched.values(), advice))
        return _NONE
