"""Turn a training cohort into the arrays for a fit. `inspect` stops after this step."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypedDict

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, quote
from score_ehr.features.code_names import find_code_names
from score_ehr.features.encoding import EncodedCohort, Features
from score_ehr.features.labs.findings import warn_of_findings
from score_ehr.features.restriction import Restriction
from score_ehr.features.selection import SelectedFeatures, add_anchors, select_features
from score_ehr.features.shared import CodeCensus, SharedFeatures
from score_ehr.features.subgroups import subgroup_levels
from score_ehr.io.cells import UNLABELLED, UNSURE
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.embeddings import read_embeddings
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext
from score_ehr.options import TrainingConfig
from score_ehr.report.data_summary import AnswerCounts, DataSummary, MatchedAnchor
from score_ehr.review.agreement import agreement

NO_LABELS_OR_ANCHORS = (
    "No row has a label, and no anchor is named. Set `anchors` to a few codes that indicate the "
    "phenotype, such as its diagnosis codes; or label about a hundred charts."
)
_MAX_UNANSWERED_SHARE = 0.2


class RowArguments(TypedDict):
    """The keyword arguments that `Score` takes in addition to counts, labels and covariates."""

    groups: np.ndarray | None
    code_names: list[str]
    covariate_names: list[str]
    sampling_weight: NDArray[np.float64] | None
    sampling_stratum: NDArray[np.str_] | None
    subgroups: dict[str, NDArray[np.str_]]


class ValueArguments(TypedDict):
    """The parameters of `Score` that say which columns describe lab values."""

    value_columns: tuple[int, ...]
    graded_anchors: tuple[int, ...]


@dataclass(frozen=True)
class TrainingInput:
    features: Features
    encoded: EncodedCohort
    cohort: Cohort  # without any rows that the option `restrict` excludes
    anchors: list[list[int]]
    embeddings: NDArray[np.float64] | None
    summary: DataSummary
    row_arguments: RowArguments
    names: dict[str, str]

    @property
    def patient_rows(self) -> PatientRows:
        return self.cohort.patient_rows

    @property
    def labels(self) -> NDArray[np.int8]:
        return self.patient_rows.known_labels()

    def code_anchors(self) -> list[MatchedAnchor]:
        codes, patterns = self.features.codes, self.features.patterns
        groups = (
            [codes[j] for j in columns] for columns in self.anchors if columns[0] < len(codes)
        )
        return [
            MatchedAnchor(anchor=first, codes=rest if first in patterns else [first])
            for first, *rest in groups
        ]

    def matched_anchors(self) -> list[MatchedAnchor]:
        matched = self.code_anchors()
        if labs := self.features.labs:
            for anchor in labs.anchors:
                analyte = labs.analytes[anchor.analyte]
                meaning = anchor.explain(analyte)
                matched.append(
                    MatchedAnchor(anchor=anchor.name, codes=[analyte.code], meaning=meaning)
                )
        return matched


@dataclass(frozen=True)
class CohortSurvey:
    """What the phenotypes of a panel have in common, so that it is worked out only once."""

    census: CodeCensus
    shared: SharedFeatures
    names: dict[str, str]
    encoded: tuple[Features, EncodedCohort] | None = None  # all the rows, with no anchors

    def encode(self, features: Features, cohort: Cohort, context: ReadContext) -> EncodedCohort:
        """Use the shared encoding, unless a phenotype has other rows or columns."""
        is_whole = cohort.counts is self.census.cohort.counts
        if self.encoded and is_whole and features.columns == self.encoded[0].columns:
            return self.encoded[1]
        return features.encode_cohort(cohort, context)


def prepare_training_input(
    cohort: Cohort, files: CohortFiles, context: ReadContext, survey: CohortSurvey | None = None
) -> TrainingInput:
    if survey is None:
        selected = select_features(cohort, context)
        names = find_code_names(selected.features.codes, files.code_names, cohort, context)
    else:
        selected = add_anchors(survey.shared, survey.census, context)
        names = {c: survey.names[c] for c in selected.features.codes if c in survey.names}
    features = selected.features
    cohort = only_eligible(cohort, features, context)
    encode = survey.encode if survey else Features.encode_cohort
    patient_rows, encoded = cohort.patient_rows, encode(features, cohort, context)
    warn_of_findings(encoded.lab_values, features.labs, context)
    embeddings = read_code_embeddings(files, selected, context)
    labels = patient_rows.known_labels()
    if patient_rows.labels is None and _may_have_labels(cohort, context):
        context.warn(
            CohortWarning.no_label_column,
            f"No column is named {quote(context.options.label)}, so no labels were read. If one "
            "holds labels, name it in `label`.",
        )
    summary = DataSummary(
        layout=cohort.layout,
        rows=len(labels),
        patients=patient_rows.ids.n_unique(),
        codes=len(features.codes),
        labelled=int((labels != UNLABELLED).sum()),
        positives=int((labels > 0).sum()),
        nonzero_counts=encoded.code_counts.nnz,
        blank_counts=cohort.blank_counts,
        rare_codes=len(selected.rare_codes),
        **count_answers(cohort, context),
    )
    if features.labs:
        summary["analytes"] = len(features.labs.by_code)
    arguments = row_arguments(patient_rows, features, context)
    return TrainingInput(
        features, encoded, cohort, selected.anchors, embeddings, summary, arguments, names
    )


def only_eligible(cohort: Cohort, features: Features, context: ReadContext) -> Cohort:
    """Leave out the rows that do not meet the option `restrict`."""
    restriction = Restriction(context.options.restrict, features.covariates)
    if not restriction:
        return cohort
    is_eligible = restriction.eligible(features.encode_covariates(cohort.patient_rows, context))
    if not is_eligible.any():
        message = f"No patient meets the restriction {quote(restriction.description)}."
        raise CohortError(message, "config.restrict")
    context.account.skip(ALL_FILES, "rows", (~is_eligible).sum(), "excluded by `restrict`")
    return cohort.take(np.flatnonzero(is_eligible))


def _may_have_labels(cohort: Cohort, context: ReadContext) -> bool:
    """Whether a column that was not read, or that was read as counts with blanks, may be labels."""
    return context.labels != "unread" and (
        cohort.blank_counts > 0
        or any(
            entry["file"] in ("patients", "charts")
            and entry["unit"] == "columns"
            and not entry["used"]
            for entry in context.account.entries()
        )
    )


def value_arguments(features: Features) -> ValueArguments:
    labs = features.labs
    graded = (labs.column(a.analyte, a.direction) for a in labs.anchors) if labs else ()
    return ValueArguments(
        value_columns=tuple(range(len(features.codes), len(features.columns))),
        graded_anchors=tuple(len(features.codes) + column for column in graded),
    )


def row_arguments(
    patient_rows: PatientRows, features: Features, context: ReadContext
) -> RowArguments:
    return {
        "groups": patient_rows.groups(),
        "code_names": list(features.columns),
        "covariate_names": features.covariate_titles,
        "sampling_weight": _weights_of_started_rounds(patient_rows),
        "sampling_stratum": patient_rows.strata,
        "subgroups": subgroup_levels(patient_rows, context),
    }


def count_answers(cohort: Cohort, context: ReadContext) -> AnswerCounts:
    """Count the unsure and blank charts, and warn if there are many."""
    answers = cohort.patient_rows.answers()
    unsure = int((answers == UNSURE).sum())
    unanswered = int((cohort.patient_rows.drawn() & (answers == UNLABELLED)).sum())
    charts = unsure + unanswered + int((answers >= 0).sum())
    if unsure + unanswered > _MAX_UNANSWERED_SHARE * charts:
        context.warn(
            CohortWarning.unanswered_charts,
            f"Of {charts:,} charts, {unsure:,} are unsure and {unanswered:,} blank. The metrics "
            "assume that these are like the other charts. If they are harder to judge, the model "
            "will perform worse than reported.",
        )
    return AnswerCounts(
        unsure=unsure, unanswered=unanswered, agreement=agreement(cohort.reviews.values())
    )


def check_classes(data: TrainingInput, config: TrainingConfig) -> None:
    """Raise an error unless the labels and anchors are sufficient for the chosen method."""
    labelled, positives = data.summary["labelled"], data.summary["positives"]
    if config.method == "paper":
        needs_both = labelled > 0  # without labels, the paper's unsupervised variant is used
    elif not labelled and not data.anchors:
        raise CohortError(NO_LABELS_OR_ANCHORS, "cohort", column=config.label)
    else:
        needs_both = not (0 < positives < data.summary["rows"] or (data.anchors and not positives))
    if needs_both:
        require_both_classes(
            labelled, positives, data.summary["unsure"], config.label, config.levels
        )


def require_both_classes(
    labelled: int, positives: int, unsure: int, column: str, levels: list[str]
) -> None:
    control, case = (quote(levels[0]), f"above {quote(levels[0])}") if levels else ("0", "1")
    if not labelled:
        cause = "No row has a label"
    elif positives in (0, labelled):
        cause = (
            f"The labels have one class only: all {labelled:,} are {case if positives else control}"
        )
    else:
        return
    if unsure:
        cause += f", leaving out {unsure:,} marked unsure or labelled both ways"
    raise CohortError(
        f"{cause}. Both cases ({case}) and controls ({control}) are needed.", "cohort", None, column
    )


def _weights_of_started_rounds(patient_rows: PatientRows) -> NDArray[np.float64] | None:
    """Return the sampling weights, leaving out any review round that has no labels yet."""
    if patient_rows.weights is None or patient_rows.strata is None:
        return None
    rounds, drawn = np.char.partition(patient_rows.strata, "-")[:, 0], patient_rows.drawn()
    is_round = drawn & np.char.startswith(rounds, "round")
    is_pending = is_round & ~np.isin(
        rounds, rounds[drawn & (patient_rows.known_labels() != UNLABELLED)]
    )
    if is_pending.sum() in (0, drawn.sum()):
        return np.where(is_pending, np.nan, patient_rows.weights)
    # Scale up the other rounds, so that the total weight is unchanged.
    scale = patient_rows.weights[drawn].sum() / patient_rows.weights[drawn & ~is_pending].sum()
    return np.where(is_pending, np.nan, scale * patient_rows.weights)


def read_code_embeddings(
    files: CohortFiles, selected: SelectedFeatures, context: ReadContext
) -> NDArray[np.float64] | None:
    if (file := files.embeddings) is None:
        return None
    codes = selected.features.codes
    vectors = read_embeddings(file, [*codes, *selected.rare_codes], context)[: len(codes)]
    if np.isnan(vectors[:, 0]).all():
        context.warn(
            CohortWarning.embeddings_unused, "The embeddings cover only codes too rare to be kept."
        )
        return None
    n_value_columns = len(selected.features.columns) - len(codes)
    return np.pad(vectors, ((0, n_value_columns), (0, 0)), constant_values=np.nan)
