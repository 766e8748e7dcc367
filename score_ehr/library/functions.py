"""The public functions: train, inspect, draw charts and load a model."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, overload

import polars as pl

from score_ehr.errors import CohortError
from score_ehr.library.argument_conversion import (
    collect_files,
    issue_warnings,
    parse_with_anchors_file,
    service_option_warnings,
)
from score_ehr.library.dataframes import Data, Frame, PathOrPolars, match_frame_type
from score_ehr.library.keyword_types import SamplingKeywords, TableKeywords, TrainingKeywords
from score_ehr.library.model import Model
from score_ehr.library.panel import Panel
from score_ehr.options import SamplingConfig, TrainingConfig
from score_ehr.scoring.panel import PanelModel, load_model_or_panel
from score_ehr.workflows.chart_draw import DrawnCharts
from score_ehr.workflows.inspect import Inspection, inspect_files
from score_ehr.workflows.sample import sample_file
from score_ehr.workflows.sources_file import write_sources_file
from score_ehr.workflows.train import train_model

if TYPE_CHECKING:
    import pandas as pd


class SampleArguments(SamplingKeywords, TableKeywords, total=False):
    """The keywords of `sample`. It accepts those of `train`, so that one dict can serve both."""

    anchors_file: Data | None
    """A list of codes, which are added to `anchors`."""
    threads: int | None
    """Ignored, because drawing charts fits no model."""
    dask_scheduler: str | None
    """Ignored, because drawing charts fits no model."""


def train(
    cohort: Data,
    *,
    patients: Data | None = None,
    embeddings: Data | None = None,
    code_map: Data | None = None,
    charts: Data | None = None,
    code_names: Data | None = None,
    anchors_file: Data | None = None,
    threads: int | None = None,
    dask_scheduler: str | None = None,
    **options: Unpack[TrainingKeywords],
) -> Model:
    """Train a model of one phenotype.

    Each table may be a path, or a pandas or Polars DataFrame.

    Parameters
    ----------
    cohort
        The patients' codes: a wide or long table, a folder or zip of raw tables, or an OMOP, MEDS
        or FHIR export.
        `"env:NAME"` reads the database whose address is in that environment variable.
    patients
        A table of labels, covariates and index dates, if the cohort does not hold them.
    embeddings
        A table with a pre-trained vector for each code.
    code_map
        A table that maps your codes to the codes that the model should use.
    charts
        A table of reviewed charts. Use it when `patients` already holds the covariates.
    code_names
        A table with the columns `code` and `name`, to describe the codes in reports.
    anchors_file
        A list of codes, as text or a table. They are added to `anchors`.
    threads
        The number of threads. By default, training uses every available core.
    dask_scheduler
        The address of a Dask scheduler, to run the E-steps on a cluster.
    **options
        The training options, such as `anchors`, `covariates` and `target_ppv`. The manual's page
        "Options" lists them all.

    Returns
    -------
    Model
        The trained model. The warnings in its report are also issued as `ScoreWarning`.

    Raises
    ------
    CohortError
        If a table or an option cannot be used.

    Examples
    --------
    >>> import score_ehr
    >>> model = score_ehr.train(
    ...     "cohort.csv", anchors=["PheCode:428*"], covariates=["age", "female", "utilization"]
    ... )
    >>> model.anchors
    ['PheCode:428*']
    >>> model.save("heart-failure.model")
    """
    files = collect_files(
        cohort,
        patients=patients,
        embeddings=embeddings,
        code_map=code_map,
        charts=charts,
        code_names=code_names,
    )
    config, list_warnings = parse_with_anchors_file(TrainingConfig, options, anchors_file)
    issue_warnings([*list_warnings, *service_option_warnings(config)])
    trained = train_model(files, config, threads=threads, dask_scheduler=dask_scheduler)
    issue_warnings(trained.report["warnings"])
    return Model(trained)


def inspect(
    cohort: Data,
    *,
    patients: Data | None = None,
    embeddings: Data | None = None,
    code_map: Data | None = None,
    charts: Data | None = None,
    code_names: Data | None = None,
    anchors_file: Data | None = None,
    write_sources: str | os.PathLike[str] | None = None,
    **options: Unpack[TrainingKeywords],
) -> Inspection:
    """Show how `train` would read a cohort, without fitting a model.

    Parameters
    ----------
    cohort, patients, embeddings, code_map, charts, code_names, anchors_file
        The tables, as for `train`.
    write_sources
        Where to write a TOML file that says how each raw table was understood. Correct it, and
        pass it as `sources`. It is also written if the cohort is rejected.
    **options
        The training options, as for `train`.

    Returns
    -------
    Inspection
        A dict that describes the files, columns, codes and anchors, and lists any warnings. If
        `train` would reject the cohort, `ok` is false and `problem` gives the reason.

    Raises
    ------
    CohortError
        If an option is not valid, or `write_sources` cannot be written. An existing file is
        replaced only if it was also given as `sources`, so that no correction is lost.

    Examples
    --------
    >>> import score_ehr
    >>> inspection = score_ehr.inspect("cohort.csv", covariates=["age", "female", "utilization"])
    >>> inspection["ok"], inspection["layout"]
    (True, 'wide')
    """
    files = collect_files(
        cohort,
        patients=patients,
        embeddings=embeddings,
        code_map=code_map,
        charts=charts,
        code_names=code_names,
    )
    config, list_warnings = parse_with_anchors_file(TrainingConfig, options, anchors_file)
    inspection = inspect_files(files, config)
    inspection["warnings"] += list_warnings
    # If the files were rejected before any table was read, `problem` says why.
    if write_sources is not None and (inspection["tables"] or inspection["ok"]):
        write_sources_file(Path(write_sources), inspection["tables"], config.sources)
    return inspection


@overload
def sample(
    cohort: PathOrPolars, *, model: Model | None = None, **options: Unpack[SampleArguments]
) -> pl.DataFrame: ...
@overload
def sample(
    cohort: pd.DataFrame, *, model: Model | None = None, **options: Unpack[SampleArguments]
) -> pd.DataFrame: ...
def sample(
    cohort: Data, *, model: Model | None = None, **options: Unpack[SampleArguments]
) -> Frame:
    """Draw a stratified sample of charts for review.

    Fill in the labels of the result, and pass it to `train` as `patients` or `charts`. To draw
    another review round, pass it to this function in the same way.

    Parameters
    ----------
    cohort
        The patients' codes, as for `train`.
    model
        A model whose scores define the strata. Without one, the `anchors` define them. A model has
        its own `embeddings`, `code_map` and `code_names`, so do not pass those with it.
    **options
        `count`, the number of charts to draw, and any keyword argument of `train`.

    Returns
    -------
    DataFrame
        One row for each chart, with the id, `sampling_stratum`, `sampling_weight` and a blank
        label. Charts of earlier rounds follow the new ones. It is a pandas frame if `cohort` is
        one, and otherwise a Polars frame.

    Examples
    --------
    >>> import score_ehr
    >>> charts = score_ehr.sample(
    ...     "cohort.csv",
    ...     count=50,
    ...     anchors=["PheCode:428*"],
    ...     covariates=["age", "female", "utilization"],
    ... )
    >>> len(charts), charts.columns
    (50, ['patient_id', 'sampling_stratum', 'sampling_weight', 'label'])
    """
    drawn = _draw_charts(cohort, model, options)
    issue_warnings(drawn.warnings)
    return match_frame_type(cohort, drawn.table)


@overload
def sample_precision(
    cohort: PathOrPolars, *, model: Model | None = None, **options: Unpack[SampleArguments]
) -> pl.DataFrame: ...
@overload
def sample_precision(
    cohort: pd.DataFrame, *, model: Model | None = None, **options: Unpack[SampleArguments]
) -> pd.DataFrame: ...
def sample_precision(
    cohort: Data, *, model: Model | None = None, **options: Unpack[SampleArguments]
) -> Frame:
    """Estimate the confidence-interval widths for a chart review of a given size.

    The estimates assume that each patient's score (γ) is their true probability of being a case.

    Parameters
    ----------
    cohort, model
        As for `sample`.
    **options
        `count`, the number of charts, and any other keyword argument of `sample`.

    Returns
    -------
    DataFrame
        One row each for `count` charts, twice as many and four times as many, leaving out any
        size that is too large to simulate or exceeds the cohort. `cases` is the expected number of
        cases among the charts. The columns after it are the widths of the 95% intervals. It is a
        pandas frame if `cohort` is one, and otherwise a Polars frame.

    Examples
    --------
    >>> import score_ehr
    >>> model = score_ehr.load("heart-failure.model")
    >>> widths = score_ehr.sample_precision("cohort.csv", model=model, count=50)
    >>> widths["charts"].to_list()
    [50, 100, 200]
    """
    return match_frame_type(cohort, pl.DataFrame(_draw_charts(cohort, model, options).precision))


def _draw_charts(cohort: Data, model: Model | None, arguments: Mapping[str, Any]) -> DrawnCharts:
    options = dict(arguments)
    tables = {role: options.pop(role, None) for role in TableKeywords.__annotations__}
    files = collect_files(cohort, **tables)
    for ignored in ("threads", "dask_scheduler"):
        options.pop(ignored, None)
    if model is not None and not isinstance(model, Model):
        raise CohortError("model must be a Model, as returned by `train` or `load`.", "model")
    trained = None if model is None else model._trained
    anchors_file = options.pop("anchors_file", None)
    config, list_warnings = parse_with_anchors_file(SamplingConfig, options, anchors_file)
    drawn = sample_file(files, config, trained)
    return replace(drawn, warnings=[*list_warnings, *drawn.warnings])


# With `Any`, a type checker accepts code that expects a `Model`. `Panel.load` is typed for a panel.
def load(path: str | os.PathLike[str]) -> Model | Any:
    """Load a model file. The file holds only data, so loading it executes no code.

    Parameters
    ----------
    path
        A file written by `Model.save`, the command line or the service, in this release or an
        earlier one.

    Returns
    -------
    Model
        The trained model, with its report. For the file of a panel, it is a `Panel`.

    Examples
    --------
    >>> import score_ehr
    >>> model = score_ehr.load("heart-failure.model")
    >>> model.anchors
    ['PheCode:428*']
    """
    loaded = load_model_or_panel(Path(path).expanduser().read_bytes())
    return Panel(loaded) if isinstance(loaded, PanelModel) else Model(loaded)
