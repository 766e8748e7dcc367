"""Check that scored patients have the lab values that a model relies on."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from model_core.diagnostics import Diagnostic
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.features.encoding import EncodedPatient, Features
from score_ehr.features.labs.encoder import EncodedValues
from score_ehr.features.labs.findings import describe_findings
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
        self._labs, self._n_codes = features.labs, len(features.codes)
        self.watched: dict[int, str] = {}
        self._code_columns: set[int] = set()
        self._is_always_measured = False
        if self._labs and training and (totals := training.get("lab_values")):
            self.watched = {k: name for k, name in enumerate(self._labs.names) if name in totals}
            codes = (self._labs.analytes[position].code for position in self.watched)
            self._code_columns = {features.codes.index(code) for code in codes}
            most = max(measured for measured, *_ in totals.values())
            self._is_always_measured = most >= _NEARLY_ALL * training["rows"]

    def check_patients(
        self, patients: Sequence[EncodedPatient], encoded: EncodedValues | None
    ) -> list[Mapping[str, int]]:
        """Add to each patient's warnings, and return the tails of their watched analytes."""
        if self._labs is None:
            return [_NONE] * len(patients)
        tails: dict[int, dict[str, int]] = defaultdict(dict)
        if encoded is not None:
            for row in set(encoded.findings[:, 0].tolist()):
                findings = encoded.findings_of(row)
                patients[row].warnings += describe_findings(findings, self._labs.analytes)
            columns = encoded.values.rows, encoded.values.analytes, encoded.values.tails
            for row, analyte, tail in zip(*(column.tolist() for column in columns), strict=True):
                if analyte in self.watched:
                    tails[row][self.watched[analyte]] = tail
        for patient in (patient for patient in patients if not patient.results):
            if self._is_always_measured or not self._code_columns.isdisjoint(patient.columns):
                advice = "`POST /phenotype` takes them in `measurements`."
                patient.warnings.append(missing_values_warning(self.watched.values(), advice))
        return [tails.get(row, _NONE) for row in range(len(patients))]

    def anchors_met(self, encoded: EncodedValues | None, n_patients: int) -> list[tuple[int, ...]]:
        """Return the model's columns for the lab anchors that select each patient."""
        met: list[tuple[int, ...]] = [()] * n_patients
        if encoded is not None and self._labs is not None:
            rows, columns = encoded.cells[1]
            is_anchor = columns >= 2 * len(self._labs.analytes)
            for row, column in zip(
                rows[is_anchor].tolist(), columns[is_anchor].tolist(), strict=True
            ):
                met[row] += (self._n_codes + column,)
        return met
