"""`train_panel` and `Panel`: the models of many phenotypes, from one cohort."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union, Unpack, overload

import polars as pl

from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.io.definitions import ROLE, Definitions, read_definitions
from score_ehr.io.read_context import ReadContext
from score_ehr.io.writing import atomic_write
from score_ehr.library.argument_conversion import (
    collect_files,
    issue_warnings,
    parse_options,
    service_option_warnings,
)
from score_ehr.library.dataframes import Data, Frame, PathOrPolars, match_frame_type, to_file
from score_ehr.library.keyword_types import FileKeywords, TrainingKeywords
from score_ehr.library.model import Model
from score_ehr.options import FileOptions, TrainingConfig
from score_ehr.report.panel_summary import summarise_panel
from score_ehr.scoring.panel import PanelModel
from score_ehr.workflows.predict_panel import score_panel
from score_ehr.workflows.train_panel import config_for_adding, train_panel_model

if TYPE_CHECKING:
    import pandas as pd

Phenotypes: TypeAlias = Union[Mapping[str, Mapping[str, Any]], Data]  # noqa: UP007


def train_panel(
    cohort: Data,
    phenotypes: Phenotypes,
    *,
    patients: Data | None = None,
    embeddings: Data | None = None,
    code_map: Data | None = None,
    charts: Data | None = None,
    code_names: Data | None = None,
    threads: int | None = None,
    dask_scheduler: str | None = None,
    **options: Unpack[TrainingKeywords],
) -> Panel:
    """Train a model for each of several phenotypes.

    The cohort is read once, and the part of the fit that needs no labels is done once.

    Parameters
    ----------
    cohort, patients, embeddings, code_map, charts, code_names, threads, dask_scheduler
        As for `train`.
    phenotypes
        A dict from each name to its definition, or a table with a row for each and the column
        `name`. A definition has `anchors`, a `label` column or both. It may also have `levels`,
        `prevalence`, `restrict`, `case_values`, `control_values`, and `threshold` or a target.
    **options
        The training options that all the phenotypes share, such as `covariates`.

    Returns
    -------
    Panel
        The models. A definition that cannot be trained gets a `ScoreWarning`, and is listed in
        `failures`.

    Raises
    ------
    CohortError
        If a table or a shared option cannot be used, or if no phenotype can be trained.

    Examples
    --------
    >>> import score_ehr
    >>> phenotypes = {
    ...     "heart-failure": {"anchors": ["PheCode:428*"], "label": "label"},
    ...     "in-women": {"anchors": ["PheCode:428*"], "restrict": ["sex=female"]},
    ... }
    >>> panel = score_ehr.train_panel(
    ...     "cohort.csv", phenotypes, covariates=["age", "female", "utilization"]
    ... )
    >>> panel.predict("cohort.csv").columns
    ['patient_id', 'heart-failure', 'in-women']
    """
    files = collect_files(
        cohort,
        patients=patients,
        embeddings=embeddings,
        code_map=code_map,
        charts=charts,
        code_names=code_names,
    )
    config = parse_options(TrainingConfig, options)
    trained = train_panel_model(
        files, config, as_definitions(phenotypes), threads=threads, dask_scheduler=dask_scheduler
    )
    issue_warnings([*service_option_warnings(config), *trained.training_warnings()])
    return Panel(trained)


def as_definitions(phenotypes: Phenotypes) -> Definitions:
    if isinstance(phenotypes, Mapping):
        return phenotypes
    return read_definitions(to_file(phenotypes, ROLE), ReadContext())


class Panel(Mapping[str, Model]):
    """The models of several phenotypes, by name. Get one from `train_panel` or `load`.

    Each is an ordinary `Model`, and their embeddings are in the same space. To change one, assign
    its recalibrated model to its name.

    Examples
    --------
    >>> import score_ehr
    >>> phenotypes = {"heart-failure": {"anchors": ["PheCode:428*"]}}
    >>> covariates = ["age", "female", "utilization"]
    >>> panel = score_ehr.train_panel("cohort.csv", phenotypes, covariates=covariates)
    >>> panel["heart-failure"] = panel["heart-failure"].recalibrate(threshold=0.8)
    >>> round(panel["heart-failure"].threshold, 3)
    0.8
    """

    def __init__(self, trained: PanelModel) -> None:
        self._trained = trained

    def __getitem__(self, name: str) -> Model:
        if name in self._trained.members:
            return Model(self._trained.members[name])
        if name in self._trained.failures:
            raise KeyError(f"{quote(name)} has no model. {self._trained.failures[name]}")
        raise KeyError(f"The panel has no {quote(name)}. It has {format_examples(self, 20)}.")

    def __setitem__(self, name: str, model: Model) -> None:
        panel, shared = self._trained, model._trained.shared
        if shared is None or shared.sha256 != panel.shared.sha256:
            message = "The model was not made from this panel. To train a new phenotype, use `add`."
            raise CohortError(message, "model")
        self._trained = panel.with_members(PanelModel(shared, {name: model._trained}))

    def __iter__(self) -> Iterator[str]:
        return iter(self._trained.members)

    def __len__(self) -> int:
        return len(self._trained.members)

    @property
    def failures(self) -> dict[str, str]:
        """The reason for each definition that gave no model."""
        return dict(self._trained.failures)

    def summary(self) -> pl.DataFrame:
        """Compare the models in one table.

        Returns
        -------
        DataFrame
            A Polars frame with a row for each phenotype: its numbers of labels, cases and flagged
            patients, its AUC, PPV and sensitivity if it has labels, and its warning codes.

        Examples
        --------
        >>> panel.summary()["phenotype"].to_list()
        ['heart-failure']
        """
        reports = {name: model.report for name, model in self._trained.members.items()}
        return pl.DataFrame(summarise_panel(reports), infer_schema_length=None)

    @overload
    def predict(
        self,
        cohort: PathOrPolars,
        *,
        patients: Data | None = None,
        details: bool = False,
        **options: Unpack[FileKeywords],
    ) -> pl.DataFrame: ...
    @overload
    def predict(
        self,
        cohort: pd.DataFrame,
        *,
        patients: Data | None = None,
        details: bool = False,
        **options: Unpack[FileKeywords],
    ) -> pd.DataFrame: ...
    def predict(
        self,
        cohort: Data,
        *,
        patients: Data | None = None,
        details: bool = False,
        **options: Unpack[FileKeywords],
    ) -> Frame:
        """Score every row of a cohort for every phenotype.

        Parameters
        ----------
        cohort, patients, **options
            As for `Model.predict`.
        details
            Add the column `NAME_predicted_label` for each phenotype.

        Returns
        -------
        DataFrame
            The id, the index date if there is one, and each phenotype's γ under its name.

        Examples
        --------
        >>> panel.predict("cohort.csv", details=True).columns
        ['patient_id', 'heart-failure', 'heart-failure_predicted_label']
        """
        files = collect_files(cohort, patients=patients)
        parsed = parse_options(FileOptions, options)
        scores = score_panel(self._trained.members, files, parsed, details=details)
        issue_warnings(scores.warnings)
        return match_frame_type(cohort, scores.table, row_for_row=scores.is_row_for_row)

    def add(
        self,
        cohort: Data,
        phenotypes: Phenotypes,
        *,
        patients: Data | None = None,
        charts: Data | None = None,
        threads: int | None = None,
        **options: Unpack[FileKeywords],
    ) -> Panel:
        """Train more phenotypes on the stored label-free fit, or train some again with new labels.

        Parameters
        ----------
        cohort, phenotypes, patients, charts, threads
            As for `train_panel`. The cohort should be the one that the panel was trained on.
        **options
            How to read the files, if that differs from training.

        Returns
        -------
        Panel
            A new panel, in which a new model replaces any of the same name. This one is unchanged.

        Examples
        --------
        >>> reviewed = {"reviewed": {"anchors": ["PheCode:428*"], "label": "label"}}
        >>> list(panel.add("cohort.csv", reviewed))
        ['heart-failure', 'reviewed']
        """
        files, shared = (
            collect_files(cohort, patients=patients, charts=charts),
            self._trained.shared,
        )
        config = config_for_adding(
            shared, parse_options(FileOptions, options), self._trained.non_code_columns
        )
        added = train_panel_model(
            files, config, as_definitions(phenotypes), shared=shared, threads=threads
        )
        issue_warnings(added.training_warnings())
        return Panel(self._trained.with_members(added))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the panel to one file, which holds the shared part once.

        Parameters
        ----------
        path
            The file to write. An existing file is replaced.

        Examples
        --------
        >>> panel.save("clinic.model")
        >>> list(score_ehr.load("clinic.model"))
        ['heart-failure']
        """
        with atomic_write(Path(path).expanduser()) as stream:
            stream.write(self._trained.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Panel:
        """Load the file of a panel. Unlike `score_ehr.load`, this rejects a single model.

        Parameters
        ----------
        path
            A file written by `save` or by `score-ehr fit --phenotypes`.

        Examples
        --------
        >>> panel.save("clinic.model")
        >>> len(score_ehr.Panel.load("clinic.model"))
        1
        """
        return cls(PanelModel.from_bytes(Path(path).expanduser().read_bytes()))

    def __repr__(self) -> str:
        return f"<Panel of {len(self):,} phenotypes: {format_examples(self)}>"
