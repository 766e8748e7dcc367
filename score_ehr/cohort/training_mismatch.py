"""Warn when a cohort that is scored cannot be counted in the way that training was."""

from typing import get_args

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.derived_covariates import UTILIZATION, derived_kind
from score_ehr.counting_rules import CountingRules, EventKind
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import quote
from score_ehr.io.read_context import ReadContext


def warn_of_different_counting(cohort: Cohort, has_dates: bool, context: ReadContext) -> None:
    if context.trained is None:
        return
    trained = context.trained.counting
    day_counts = [n for n in cohort.patient_rows.derived if derived_kind(n) == UTILIZATION]
    _warn_of_missing_kinds(trained, cohort.counting, bool(day_counts), context)

    if trained.stops_at_index and context.options.window_days_after is None:
        if cohort.patient_rows.index_times is not None and not has_dates:
            context.warn(
                CohortWarning.cut_off_not_applied,
                "Training counted nothing after the index date, but these events have no dates.",
            )
    elif cohort.counting.stops_at_index and trained.layout != "wide":
        context.warn(
            CohortWarning.cut_off_not_trained,
            "Nothing after the prediction time is counted, though training counted whole records.",
        )

    # A long table does not say which kinds of event it holds. FHIR resources are filtered to
    # those that training had while they are read.
    if cohort.layout not in (trained.layout, "fhir") and "long" in (cohort.layout, trained.layout):
        for name in day_counts:
            context.warn(
                CohortWarning.covariate_derived,
                f"Covariate {quote(name)} counts the days with any event, and the training files "
                "had another layout. Check that both hold the same kinds of event, including "
                "visits.",
            )


def _warn_of_missing_kinds(
    trained: CountingRules, current: CountingRules, needs_visits: bool, context: ReadContext
) -> None:
    if not trained.kinds or current.kinds is None:
        return
    absent = set(trained.kinds) - set(current.kinds)
    missing = [k for k in get_args(EventKind) if k in absent and (needs_visits or k != "visits")]
    if missing:
        context.warn(
            CohortWarning.missing_source,
            f"Training counted {' and '.join(missing)}, and these files have none, so the scores "
            "may be too low.",
        )
