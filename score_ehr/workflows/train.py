"""From files to a model."""

from warnings import catch_warnings, filterwarnings

import model_core
from score_ehr.io.cells import UNLABELLED
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.context import ReadContext
from score_ehr.options import TrainingConfig
from score_ehr.persistence.lineage import lineage_of
from score_ehr.progress import Progress, ProgressMeter
from score_ehr.review.training_overlap import ChartSketch
from score_ehr.scoring.drift import training_totals
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.input_errors import as_cohort_errors
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.training_input import check_classes, prepare_training_input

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
    check_classes(data, config)
    lineage = lineage_of(files, config)
    score = model_core.Score(
        method=config.method,
        embeddings=data.embeddings,
        anchors=tuple(data.anchors),
        rank=config.rank,
        max_em_steps=config.max_em_steps,
        covariance=config.covariance,
        k_m=config.k_m,
        k_b=config.k_b,
        target_specificity=config.target_specificity,
        cross_validate=config.cross_validate,
        seed=config.seed,
        threads=threads,
        dask_scheduler=dask_scheduler,
        prevalence=config.prevalence,
        threshold=config.threshold,
        target_ppv=config.target_ppv,
        target_sensitivity=config.target_sensitivity,
    )
    # The report carries the warning of a fit that has not converged.
    with as_cohort_errors(), catch_warnings():
        filterwarnings("ignore", "The fit has not converged")
        score.fit(
            data.encoded.counts,
            data.labels,
            covariates=data.encoded.covariates,
            progress=lambda stage, done: meter.report(
                stage, _READING_SHARE + (1 - _READING_SHARE) * done
            ),
            **data.about_rows,
        )
    warnings, matched = [*score.report_["warnings"], *context.warnings], data.matched_anchors()
    report = {**score.report_, "anchors": matched, "data": data.summary, "warnings": warnings}
    report["top_codes"] = [
        each | {"name": data.names.get(each["code"])} for each in report["top_codes"]
    ]
    report["feed"] = training_totals(data.encoded, data.features, data.anchors)
    anchors = [each["anchor"] for each in matched]
    learnt_from = data.patient_rows.ids.filter(data.labels != UNLABELLED)
    sketches = [ChartSketch.of(learnt_from, lineage["data_sha256"])] if len(learnt_from) else []
    meter.report("Trained", 1)
    return PhenotypeModel(
        score.to_state(), data.features, anchors, config, report, lineage, sketches, data.names
    )
