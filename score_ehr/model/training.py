"""From files to a model."""

import hashlib
from datetime import UTC, datetime
from importlib.metadata import version
from warnings import catch_warnings

from sklearn.exceptions import ConvergenceWarning

from model_core import InputError, Score
from score_ehr.cohort import CohortError, CohortFiles, Reading, ReadLimits, read_cohort
from score_ehr.model.model_file import Lineage
from score_ehr.model.phenotype_model import PhenotypeModel
from score_ehr.model.preparation import check_classes, prepare
from score_ehr.model.progress import Meter, Progress
from score_ehr.options import TrainingConfig

_READING_SHARE = 0.15


def train(
    files: CohortFiles,
    config: TrainingConfig,
    *,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
    threads: int | None = None,
    dask_scheduler: str | None = None,
) -> PhenotypeModel:
    meter = Meter(progress)
    reading = Reading(config, limits, progress=meter.stage("Reading the cohort", 0, _READING_SHARE))
    data = prepare(read_cohort(files, reading), files, reading)
    check_classes(data.summary, config)
    lineage = _lineage(files, config)
    score = Score(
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
    )
    features = data.features
    try:
        # The report carries this warning.
        with catch_warnings(action="ignore", category=ConvergenceWarning):
            score.fit(
                data.encoded.counts,
                data.labels,
                covariates=data.encoded.covariates,
                groups=data.groups,
                code_names=list(features.codes),
                covariate_names=features.covariate_columns,
                progress=lambda stage, done: meter.report(
                    stage, _READING_SHARE + (1 - _READING_SHARE) * done
                ),
            )
    except InputError as error:
        raise CohortError(str(error), "cohort") from None
    warnings = [*score.report_["warnings"], *reading.notes]
    report = {**score.report_, "data": data.summary, "warnings": warnings}
    anchors = [features.codes[column] for column in data.anchors]
    meter.report("Trained", 1)
    return PhenotypeModel(score, features, anchors, config, report, lineage)


def _lineage(files: CohortFiles, config: TrainingConfig) -> Lineage:
    digests = files.digests()
    # For a lone file this is what sha256sum prints.
    together = hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()
    return Lineage(
        data_sha256=digests["cohort"] if len(digests) == 1 else together,
        files=digests,
        config=config.model_dump(mode="json"),
        seed=config.seed,
        software_version=version("score-ehr"),
        trained_at=datetime.now(UTC).isoformat(timespec="seconds"),
    )
