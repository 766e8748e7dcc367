"""List the counts, covariates and window that a score used, so that a user can check them."""

from collections import Counter
from collections.abc import Sequence

from score_ehr.cohort.windows import Window
from score_ehr.features.encoding import EncodedPatient, Features
from score_ehr.features.patient import Derivation
from score_ehr.options import CohortOptions
from score_ehr.scoring.patient_score import Counted, CountedWindow


def list_counted_inputs(
    features: Features,
    options: CohortOptions,
    patient: EncodedPatient,
    derivation: Derivation | None,
) -> Counted:
    counts: Counter[str] = Counter()
    for column, count in sorted(zip(patient.columns, patient.counts, strict=True)):
        if column < len(features.codes):
            counts[features.codes[column]] += int(count)
    days = derivation["window"] if derivation else Window(start=None, end=None)
    days_after = options.window_days_after
    counted = Counted(
        counts=dict(counts),
        covariates=covariate_values(features, patient.covariates),
        window=CountedWindow(
            **days,
            days_before=options.window_days_before,
            days_after=0 if days_after is None and features.counting.stops_at_index else days_after,
        ),
    )
    if features.uses_values:
        counted["measurements"] = features.values_sent(patient)
    if derivation:
        counted["resources_counted"] = derivation["resources_counted"]
        counted["resources_not_counted"] = derivation["resources_not_counted"]
    return counted


def covariate_values(features: Features, encoded: Sequence[float]) -> dict[str, float | str | None]:
    """Decode one row of encoded covariates. An imputed value becomes None."""
    values, start = {}, 0
    for covariate in features.covariates:
        end = start + len(covariate.means)
        values[covariate.name], start = covariate.decode(list(encoded[start:end])), end
    return values
