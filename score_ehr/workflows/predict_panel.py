"""Score every row of a cohort for each phenotype of a panel, from one reading of the files."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.cohort import Cohort
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.read_context import ReadContext, ReadLog
from score_ehr.options import FileOptions
from score_ehr.progress import Progress, ProgressMeter
from score_ehr.scoring.panel import merge_warnings
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.scoring_input import encode_for_scoring, scoring_context

_READING_SHARE = 0.2


@dataclass(frozen=True)
class PanelScores:
    """The id and any index date, then a column of γ under the name of each phenotype."""

    table: pl.DataFrame
    is_row_for_row: bool
    warnings: list[Diagnostic]


def score_panel(
    members: Mapping[str, PhenotypeModel],
    files: CohortFiles,
    options: FileOptions,
    *,
    details: bool = False,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
) -> PanelScores:
    """`details` adds the column NAME_predicted_label for each phenotype."""
    meter = ProgressMeter(progress)
    columns: dict[str, list[pl.Series]] = {}
    warnings: dict[str, list[Diagnostic]] = {}
    for name, cohort, context in _read_for_each(members, files, options, limits, meter):
        data = encode_for_scoring(members[name], cohort, context)
        blocks = [scores for _, scores in data.blocks(np.arange(len(cohort.patient_rows.ids)))]
        gamma = pl.Series("gamma", np.concatenate([block.gamma for block in blocks]))
        flags = members[name].cutoff.flags(np.concatenate([block.log_odds for block in blocks]))
        flagged = pl.Series("predicted_label", flags.astype(np.int8))
        data.check_drift(pl.DataFrame([gamma, flagged]))
        columns[name] = [gamma.alias(name), flagged.alias(f"{name}_predicted_label")][: 1 + details]
        warnings[name] = data.warnings
        meter.report("Scoring", _READING_SHARE + (1 - _READING_SHARE) * len(columns) / len(members))
    table = cohort.patient_rows.keys().hstack([c for name in members for c in columns[name]])
    return PanelScores(table, cohort.is_precounted, merge_warnings(warnings))


def _read_for_each(
    members: Mapping[str, PhenotypeModel],
    files: CohortFiles,
    options: FileOptions,
    limits: ReadLimits,
    meter: ProgressMeter,
) -> Iterator[tuple[str, Cohort, ReadContext]]:
    """Read the files once. Only phenotypes added later to a panel of OMOP data need more."""
    groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for name, model in members.items():
        groups[tuple(model.features.counting.panel_anchors)].append(name)
    for names in groups.values():
        models = [members[name] for name in names]
        labels = [m.config.label for m in models if not m.features.is_known(m.config.label)]
        common = options.model_copy(update={"ignore": [*options.ignore, *labels]})
        progress = meter.stage("Reading the cohort", 0, _READING_SHARE)
        context = scoring_context(models, common, limits, "unread", progress)
        cohort = read_cohort(files, context)
        for name in names:
            yield name, cohort, replace(context, log=ReadLog(warnings=context.warnings))
