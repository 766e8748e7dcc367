"""Train a model from a cohort's files."""

from typing import cast
from warnings import catch_warnings, filterwarnings

import model_core
from model_core.diagnostics import most_severe_first
from score_ehr.diagnostics import CATALOGUE
from score_ehr.features.code_names import column_descriptions
from score_ehr.io.cells import UNLABELLED
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.context import ReadContext
from score_ehr.options import TrainingConfig
from score_ehr.persistence.lineage import lineage_of
from score_ehr.progress import Progress, ProgressMeter
from score_ehr.report.schema import Report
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
        embeddings=data.embeddings,
        threads=threads,
        dask_scheduler=dask_scheduler,
        **data.value_arguments,
    )
    # Every option that `Score` has a parameter for is passed on. The config's anchors are names,
    # so they are replaced by their columns.
    fit_options = {name: value for name, value in config if name in score.get_params()}
    score.set_params(**fit_options | {"anchors": tuple(data.anchors)})
    # The report already warns if the fit has not converged.
    with as_cohort_errors(), catch_warnings():
        filterwarnings("ignore", "The fit has not converged")
        score.fit(
            data.encoded.counts,
            data.labels,
            covariates=data.encoded.covariates,
            progress=lambda stage, done: meter.report(
                stage, _READING_SHARE + (1 - _READING_SHARE) * done
            ),
            **data.row_arguments,
        )
    top_codes = score.report_["top_codes"]
    names = column_descriptions(data.features, data.names)
    report = {
        **score.report_,
        "anchors": data.matched_anchors(),
        "data": data.summary,
        "warnings": most_severe_first([*score.report_["warnings"], *context.warnings], CATALOGUE),
        "top_codes": [{**code, "name": names.get(code["code"])} for code in top_codes],
        "feed": training_totals(data.encoded, data.features, data.anchors, top_codes),
    }
    labelled_ids = data.patient_rows.ids.filter(data.labels != UNLABELLED)
    sketches = [ChartSketch.of(labelled_ids, lineage["data_sha256"])] if len(labelled_ids) else []
    meter.report("Trained", 1)
    return PhenotypeModel(
        state=score.to_state(),
        features=data.features,
        anchors=[match["anchor"] for match in data.code_anchors()],
        config=config,
        report=cast(Report, report),
        lineage=lineage,
        chart_sketches=sketches,
        names=data.names,
    )
