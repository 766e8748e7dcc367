"""`score_phenome`: every patient's score for every phenotype of a code map."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import polars as pl

from score_ehr.errors import CohortError
from score_ehr.library.argument_conversion import (
    collect_files,
    issue_warnings,
    parse_options,
    service_option_warnings,
)
from score_ehr.library.dataframes import Data
from score_ehr.library.keyword_types import TrainingKeywords
from score_ehr.library.panel import Panel
from score_ehr.options import TrainingConfig
from score_ehr.progress import Progress
from score_ehr.report.phenome_summary import DEFAULT_MIN_CASES, FirstOrderError
from score_ehr.workflows.phenome import PhenomeRequest, write_phenome


@dataclass(frozen=True)
class Phenome:
    """What `score_phenome` has written.

    Attributes
    ----------
    phenotypes : DataFrame
        A Polars frame with a row for each phenotype: its code, name and restriction, the number of
        patients with an anchor, its threshold, the number of rows flagged, and any warnings.
    error : dict or None
        With `first_order`, the `largest` and `mean` difference from the exact γ, and the number of
        `changed_flags`, in a sample of this many `phenotypes` and `scores`.
    panel : Panel or None
        The models, if `with_panel` was set.
    """

    phenotypes: pl.DataFrame
    error: FirstOrderError | None
    panel: Panel | None


def score_phenome(
    cohort: Data,
    code_map: Data,
    out: str | os.PathLike[str],
    *,
    min_cases: int = DEFAULT_MIN_CASES,
    only: str | Iterable[str] = (),
    first_order: bool = False,
    with_panel: bool = False,
    patients: Data | None = None,
    embeddings: Data | None = None,
    code_names: Data | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    dask_scheduler: str | None = None,
    **options: Unpack[TrainingKeywords],
) -> Phenome:
    """Fit a model without labels for each target of a code map, and write every patient's scores.

    A phenotype's anchor is the count of its own codes and those of its descendants.

    Parameters
    ----------
    cohort, patients, embeddings, threads
        As for `train`.
    code_map
        A table from the cohort's codes to phenotypes, such as phecodeX or phecode 1.2.
    out
        The file of scores, with the id and a column of γ for each phenotype. It is Parquet if its
        name ends in .parquet, and otherwise CSV.
    min_cases
        Leave out phenotypes for which fewer patients have an anchor.
    only
        The phenotypes to score. By default, all are scored.
    first_order
        Compute γ by matrix products, which is much faster, and measure the error on a sample.
    with_panel
        Also return the models as a `Panel`, to score other patients or to add labels later.
    code_names
        A table of the phenotypes' names. A column `sex` restricts a phenotype to one sex, which
        must then be one of the `covariates`.
    progress
        Called with the name of the current stage and the fraction of the work that is done.
    dask_scheduler
        The address of a Dask scheduler, whose workers do the label-free fit and the scoring.
    **options
        The training options that all the phenotypes share, such as `covariates`.

    Returns
    -------
    Phenome
        The table of the phenotypes. One that cannot be fitted gets a `ScoreWarning`.

    Raises
    ------
    CohortError
        If a table or an option cannot be used, or if no phenotype can be fitted.

    Examples
    --------
    >>> import polars as pl
    >>> import score_ehr
    >>> code_map = pl.DataFrame({"source": ["PheCode:428.2"], "target": ["CV_424.1"]})
    >>> phenome = score_ehr.score_phenome(
    ...     "cohort.csv", code_map, "scores.parquet", covariates=["age", "female", "utilization"]
    ... )
    >>> pl.read_parquet("scores.parquet").columns
    ['patient_id', 'CV_424', 'CV_424.1']
    """
    path = Path(out).expanduser()
    files = collect_files(
        cohort, code_map=code_map, patients=patients, embeddings=embeddings, code_names=code_names
    )
    if path.is_dir() or not path.parent.is_dir():
        raise CohortError(f"{path} must be a file in a folder that exists.", "out")
    if any(isinstance(f, Path) and f.resolve() == path.resolve() for f in vars(files).values()):
        raise CohortError(f"{path} is one of the inputs, and would be overwritten.", "out")
    config = parse_options(TrainingConfig, options)
    chosen = [only] if isinstance(only, str) else list(only)
    result = write_phenome(
        files,
        config,
        PhenomeRequest(min_cases, chosen, first_order, with_panel),
        path,
        warn_now=issue_warnings,
        progress=progress,
        threads=threads,
        dask_scheduler=dask_scheduler,
    )
    issue_warnings([*service_option_warnings(config), *result.warnings])
    return Phenome(result.table(), result.error, Panel(result.panel) if result.panel else None)
