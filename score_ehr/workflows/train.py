"""Train a model from a cohort's files."""

from typing import cast
from warnings import catch_warnings, filterwarnings

import model_core
from model_core.diagnostics import ModelWarning, most_severe_first
from score_ehr.diagnostics import CATALOGUE
from score_ehr.features.code_names import column_descriptions
from score_ehr.io.cells import UNLABELLED
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.read_context import ReadContext
from score_ehr.options import TrainingConfig
from score_ehr.persistence.lineage import Lineage, lineage_of
from score_ehr.persistence.shared_part import SharedPart
from score_ehr.progress import Progress, ProgressMeter
from score_ehr.report.schema import Report
from score_ehr.review.training_overlap import ChartSketch
from score_ehr.scoring.drift import training_totals
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.input_errors import as_cohort_errors
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.training_input import (
    TrainingInput,
    check_classes,
    prepare_training_input,
    value_arguments,
)

_READING_SHARE = 0.15


def train_model(
    files: CohortFiles,
    config: TrainingConfig,
    *,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
    threads: int | None = None,
    dask_scheduler: str | None = None,
) -> PhenotypeModel:
    meter = ProgressMeter(progress)
    context = ReadContext(
        config, limits, progress=meter.stage("Reading the cohort", 0, _READING_SHARE)
    )
    data = prepare_training_input(read_cohort(files, context), files, context)
    score = new_estimator(config, threads, dask_scheduler)

    def on_progress(stage: str, done: float) -> None:
        meter.report(stage, _READING_SHARE + (1 - _READING_SHARE) * done)

    model = fit_model(score, data, config, lineage_of(files, config), context, on_progress)
    meter.report("Trained", 1)
    return model


def new_estimator(
    config: TrainingConfig, threads: int | None, dask_scheduler: str | None = None
) -> "model_core.Score":
    """Pass on every option that `Score` has a parameter for, except the names of the anchors."""
    score = model_core.Score(threads=threads, dask_scheduler=dask_scheduler)
    names = score.get_params().keys() - {"anchors"}
    score.set_params(**{name: value for name, value in config if name in names})
    return score


def fit_model(
    score: "model_core.Score",
    data: TrainingInput,
    config: TrainingConfig,
    lineage: Lineage,
    context: ReadContext,
    progress: Progress | None = None,
    shared: SharedPart | None = None,
) -> PhenotypeModel:
    """Fit `score` to the data, building on a panel's `shared` part if there is one."""
    check_classes(data, config)
    score.set_params(
        anchors=tuple(data.anchors), embeddings=data.embeddings, **value_arguments(data.features)
    )
    # The report already warns if the fit has not converged.
    with as_cohort_errors(), catch_warnings():
        filterwarnings("ignore", "The fit has not converged")
        score.fit(
            data.encoded.counts,
            data.labels,
            covariates=data.encoded.covariates,
            progress=progress,
            label_free=shared.fit_for(data.features) if shared else None,
            **data.row_arguments,
        )
    top_codes = score.report_["top_codes"]
    names = column_descriptions(data.features, data.names)
    warnings = [*score.report_["warnings"], *context.warnings]
    if config.restrict:  # a restriction such as sex=female makes its covariate constant
        warnings = [w for w in warnings if w["code"] != ModelWarning.constant_covariate.name]
    report = {
        **score.report_,
        "anchors": data.matched_anchors(),
        "data": data.summary,
        "warnings": most_severe_first(warnings, CATALOGUE),
        "top_codes": [{**code, "name": names.get(code["code"])} for code in top_codes],
        "feed": training_totals(data.encoded, data.features, data.anchors, top_codes),
    }
    labelled_ids = data.patient_rows.ids.filter(data.labels != UNLABELLED)
    sketches = [ChartSketch.of(labelled_ids, lineage["data_sha256"])] if len(labelled_ids) else []
    return PhenotypeModel(
        state=score.to_state(),
        features=data.features,
        anchors=[match["anchor"] for match in data.code_anchors()],
        config=config,
        report=cast(Report, report),
        lineage=lineage,
        chart_sketches=sketches,
        names=data.names,
        shared=shared,
    )
