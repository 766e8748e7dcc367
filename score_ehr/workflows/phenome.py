"""Fit a model for every target of a code map, and write each patient's scores in a stream."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

from model_core.classifier.phenome import PhenomeScorer
from model_core.datatypes import MIN_GROUP_SIZE, Array
from model_core.diagnostics import Diagnostic, ModelWarning, most_severe_first
from model_core.latent.backends import connect
from model_core.latent.streaming import stream
from model_core.parallel import row_slices
from score_ehr.diagnostics import CATALOGUE, CohortWarning
from score_ehr.errors import CohortError, format_examples
from score_ehr.features.phecodes import PREFIX, overlapping_columns, unroll
from score_ehr.io.code_map import read_code_map
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.phecode_sexes import phecode_key, read_sexes
from score_ehr.io.read_context import ReadContext
from score_ehr.io.writing import table_format, write_table
from score_ehr.options import TrainingConfig
from score_ehr.progress import Progress, ProgressMeter
from score_ehr.report.phenome_summary import (
    DEFAULT_MIN_CASES,
    UNUSED_OPTIONS,
    FirstOrderError,
    PhenotypeRow,
)
from score_ehr.scoring.panel import PanelModel
from score_ehr.workflows.fit_phenome import FittedPhenome, PhenomeInput, fit_phenome
from score_ehr.workflows.input_errors import as_cohort_errors
from score_ehr.workflows.train_panel import (
    FITTED,
    PanelTrainer,
    all_failed,
    check_panel_size,
    check_shared_options,
    member_configs,
)

_NOT_VALIDATED = (
    "The models have not been validated on reviewed charts: γ ranks patients, and is not a risk."
)
_FIRST_ORDER_ROWS, _EXACT_ROWS = 4096, 1024  # in one task, and in one row group of the file
_SECONDS_PER_EXACT_SCORE, _LONG_SECONDS = 2e-4, 1800
# Each model of a panel has its own index of the codes and of the code map.
_BYTES_PER_INDEXED_CODE, _MUCH_MEMORY = 300, 4e9


@dataclass(frozen=True)
class PhenomeRequest:
    min_cases: int = DEFAULT_MIN_CASES
    only: Sequence[str] = ()
    first_order: bool = False
    with_panel: bool = False


@dataclass(frozen=True)
class PhenomeResult:
    phenotypes: list[PhenotypeRow]
    error: FirstOrderError | None
    panel: PanelModel | None
    warnings: list[Diagnostic]

    def table(self) -> pl.DataFrame:
        text = dict.fromkeys(("name", "restrict", "warnings"), pl.String)
        return pl.DataFrame(self.phenotypes, schema_overrides=text, infer_schema_length=None)


def write_phenome(
    files: CohortFiles,
    config: TrainingConfig,
    request: PhenomeRequest,
    out: Path,
    *,
    warn_now: Callable[[list[Diagnostic]], None],
    progress: Progress | None = None,
    threads: int | None = None,
    dask_scheduler: str | None = None,
) -> PhenomeResult:
    """`warn_now` receives the warnings about the cost, before the long part of the work starts."""
    _check_request(config, request)
    meter = ProgressMeter(progress)
    with as_cohort_errors(), connect(dask_scheduler) if dask_scheduler else nullcontext() as client:
        trainer, definitions = _read(files, config, request, meter)
        patients = {name: trainer.survey.census.patients[PREFIX + name] for name in definitions}
        configs, failures = member_configs(config, definitions)
        if request.with_panel:
            check_panel_size(len(configs))
        warn_now(list(_cost_warnings(trainer, len(configs), request)))

        shared = trainer.fit_shared_part(threads, dask_scheduler)
        assert trainer.survey.encoded is not None
        features, encoded = trainer.survey.encoded
        overlaps = overlapping_columns(features.code_map, features.columns)
        shared = replace(shared, fit=replace(shared.fit, overlaps=overlaps))
        groups = trainer.cohort.patient_rows.groups()
        data = PhenomeInput(
            shared, encoded, groups, patients, request.min_cases, request.first_order
        )
        end = 0.85 if request.with_panel else 1.0
        middle = FITTED + (end - FITTED) * (0.75 if request.first_order else 0.2)
        on_done = meter.stage("Fitting the phenotypes", FITTED, middle)
        fitted = fit_phenome(data, configs, threads, on_done) if configs else FittedPhenome()
        failures |= fitted.failures
        if not fitted.phenotypes:
            raise all_failed(failures)

        scores = _ScoreStream(data, fitted, trainer.cohort.patient_rows.keys())
        frames = scores.frames(threads, client, meter.stage("Scoring", middle, end))
        write_table(frames, out, table_format(out))

    panel, warnings = None, [*trainer.context.warnings, *scores.warnings()]
    if request.with_panel:
        # Each member is given its threshold, so that it flags the patients that the table counts.
        for name, phenotype in fitted.phenotypes.items():
            definitions[name]["threshold"] = phenotype.threshold.value
        configs, _ = member_configs(config, {n: definitions[n] for n in sorted(fitted.phenotypes)})
        on_done = meter.stage("Building the panel", end, 1)
        members, failed = trainer.train_all(shared, configs, (), threads, on_done)
        panel = PanelModel(shared, members, failures | failed)
        warnings += _failure_warnings(failed, "the panel")
    rows = [
        PhenotypeRow(
            phenotype=name,
            name=trainer.survey.names.get(PREFIX + name),
            restrict=" and ".join([*config.restrict, *definition.get("restrict", ())]) or None,
            with_anchor=found.with_anchor if (found := fitted.phenotypes.get(name)) else None,
            threshold=found.threshold.value if found else None,
            flagged=scores.flagged.get(name),
            warnings=" ".join(found.notes) or None if found else failures[name],
        )
        for name, definition in definitions.items()
    ]
    warnings += _failure_warnings(failures, "the scores")
    return PhenomeResult(rows, fitted.error(), panel, most_severe_first(warnings, CATALOGUE))


def _check_request(config: TrainingConfig, request: PhenomeRequest) -> None:
    for name in config.model_dump(exclude_defaults=True).keys() & UNUSED_OPTIONS:
        message = f"A phenome has no `{name}`. To set it for some phenotypes, train a panel."
        raise CohortError(message, f"config.{name}")
    check_shared_options(config)
    if not isinstance(request.min_cases, int) or request.min_cases < MIN_GROUP_SIZE:
        message = f"`min_cases` must be a whole number of at least {MIN_GROUP_SIZE}."
        raise CohortError(message, "min_cases")


def _read(
    files: CohortFiles, config: TrainingConfig, request: PhenomeRequest, meter: ProgressMeter
) -> tuple[PanelTrainer, dict[str, dict[str, Any]]]:
    """Read the files, and define each phenotype that enough patients have."""
    if files.code_map is None:
        raise CohortError("A phenome needs a code map, such as phecodeX.", "code_map")
    context = ReadContext(config)
    code_map = unroll(read_code_map(files.code_map, context))
    targets = {code.removeprefix(PREFIX) for code in chain.from_iterable(code_map.values())}
    if unknown := [name for name in request.only if name not in targets]:
        raise CohortError(
            f"The code map has no phenotype {format_examples(unknown)}. Its phenotypes include "
            f"{format_examples(sorted(targets))}.",
            "only",
        )
    sexes = {} if files.code_names is None else read_sexes(files.code_names, context)
    trainer = PanelTrainer(files, config, (), (), None, ReadLimits(), meter, code_map)
    census = trainer.survey.census
    trainer.context.log.warnings.extend(
        w for w in context.warnings if w not in trainer.context.warnings
    )
    needed = max(request.min_cases, census.min_patients)
    wanted = sorted(set(request.only) or targets)
    names = [name for name in wanted if census.patients.get(PREFIX + name, 0) >= needed]
    if not names:
        message = f"No phenotype occurs in {needed:,} patients. Lower `min_cases`."
        raise CohortError(message, "min_cases")
    if rare := sorted(set(request.only) - set(names)):
        message = (
            f"Left out, because fewer than {needed:,} patients have them: {format_examples(rare)}."
        )
        trainer.context.warn(CohortWarning.phenotype_failed, message)
    definitions: dict[str, dict[str, Any]] = {name: {"anchors": [PREFIX + name]} for name in names}
    for name in names:
        if sex := sexes.get(phecode_key(name)):
            definitions[name]["restrict"] = [f"sex={sex}"]
    return trainer, definitions


def _cost_warnings(
    trainer: PanelTrainer, n_phenotypes: int, request: PhenomeRequest
) -> Iterator[Diagnostic]:
    n_rows, shared = len(trainer.cohort.patient_rows.ids), trainer.survey.shared
    seconds = _SECONDS_PER_EXACT_SCORE * n_rows * n_phenotypes
    if seconds > _LONG_SECONDS and not request.first_order:
        yield CohortWarning.slow_phenome(
            f"Exact scores of {n_rows:,} rows for {n_phenotypes:,} phenotypes take about "
            f"{seconds / 3600:,.1f} hours of one core's time. `--first-order` (in Python, "
            "`first_order=True`) is much faster, and reports its error."
        )
    size = _BYTES_PER_INDEXED_CODE * n_phenotypes * (len(shared.codes) + len(shared.code_map))
    if request.with_panel and size > _MUCH_MEMORY:
        yield CohortWarning.slow_phenome(
            f"A panel of {n_phenotypes:,} phenotypes with this code map needs about "
            f"{size / 1e9:,.0f} GB of memory. Choose the phenotypes with `--only` (in Python, "
            "`only`)."
        )


def _failure_warnings(failures: Mapping[str, str], output: str) -> list[Diagnostic]:
    by_reason = defaultdict(list)
    for name, reason in failures.items():
        by_reason[reason].append(name)
    return [
        CohortWarning.phenotype_failed(f"Left out of {output}: {format_examples(names)}. {reason}")
        for reason, names in by_reason.items()
    ]


class _ScoreStream:
    """Yields the scores of a few rows at a time, and counts the flags."""

    def __init__(self, data: PhenomeInput, fitted: FittedPhenome, keys: pl.DataFrame) -> None:
        self._data, self._fitted, self._keys = data, fitted, keys
        self.flagged, self._unconverged = dict.fromkeys(fitted.phenotypes, 0), 0

    def frames(
        self, threads: int | None, client: Any, on_done: Callable[[float], None]
    ) -> Iterator[pl.DataFrame]:
        data, n_rows = self._data, len(self._keys)
        model = data.shared.fit.model
        scorer = PhenomeScorer(model.count_transform, model.scale, self._fitted.blocks)
        slices = row_slices(n_rows, _FIRST_ORDER_ROWS if data.first_order else _EXACT_ROWS)
        inputs = ((data.encoded.counts[rows], data.encoded.covariates[rows]) for rows in slices)
        results = stream(PhenomeScorer.log_odds, scorer, inputs, threads, client)
        for rows, (log_odds, unconverged) in zip(slices, results, strict=True):
            self._unconverged += unconverged
            yield self._keys[rows].hstack(self._columns(rows, log_odds))
            on_done(rows.stop / n_rows)

    def _columns(self, rows: slice, log_odds: Array) -> list[pl.Series]:
        columns = {}
        for (name, phenotype), own in zip(self._fitted.phenotypes.items(), log_odds, strict=True):
            own = np.where(phenotype.is_eligible[rows], own, -np.inf)
            self.flagged[name] += int(phenotype.threshold.flags(own).sum())
            # Single precision halves the file, and is enough for a score that is approximate.
            columns[name] = expit(own).astype(np.float32 if self._data.first_order else float)
        return [pl.Series(name, columns[name]) for name in sorted(columns)]

    def warnings(self) -> Iterator[Diagnostic]:
        yield ModelWarning.not_validated(_NOT_VALIDATED)
        if not self._data.shared.fit.converged:
            yield ModelWarning.not_converged("The fit without labels has not converged.")
        if self._unconverged:
            message = f"{self._unconverged:,} scores did not converge and are approximate."
            yield ModelWarning.not_converged(message)
