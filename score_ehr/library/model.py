"""`Model`: a trained model, as the public functions return it."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Unpack, overload

import polars as pl

from score_ehr.errors import CohortError
from score_ehr.io.writing import atomic_write
from score_ehr.library.argument_conversion import collect_files, issue_warnings, parse_options
from score_ehr.library.dataframes import Data, Frame, PathOrPolars, match_frame_type
from score_ehr.library.keyword_types import EvaluationKeywords, FileKeywords, RecalibrationKeywords
from score_ehr.options import EvaluationOptions, FileOptions, RecalibrationOptions
from score_ehr.persistence.lineage import Lineage
from score_ehr.report import plots
from score_ehr.report.card import report_card
from score_ehr.report.schema import Evaluation, Report
from score_ehr.scoring.patient_score import level_column
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.evaluate import evaluate_file
from score_ehr.workflows.predict import counted_frames, explain_rows, score_frames
from score_ehr.workflows.recalibrate import recalibrate_model
from score_ehr.workflows.scoring_input import ScoringInput, read_for_scoring

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Model:
    """A trained model of one phenotype. Get one from `train` or `load`.

    Its methods take a cohort as a path, or as a pandas or Polars DataFrame. The layout may differ
    from that of the training cohort. A method that returns a table returns a pandas frame if the
    cohort is one, and otherwise a Polars frame. In a notebook, a model is shown as its model card.

    Examples
    --------
    >>> import score_ehr
    >>> model = score_ehr.load("heart-failure.model")
    >>> model.report["method"]
    'guarded'
    """

    def __init__(self, trained: PhenotypeModel) -> None:
        self._trained = trained

    @property
    def report(self) -> Report:
        """The model's performance and a description of its training. Read its `warnings` first."""
        return self._trained.report

    @property
    def lineage(self) -> Lineage:
        """The files, options and software versions that produced the model."""
        return self._trained.lineage

    @property
    def threshold(self) -> float:
        """The value of γ at or above which a patient is flagged as a case."""
        return self._trained.threshold

    @property
    def codes(self) -> list[str]:
        """The codes that the model uses."""
        return list(self._trained.codes)

    @property
    def anchors(self) -> list[str]:
        """The anchor codes, patterns and lab anchors that the model was trained with."""
        return [*self._trained.anchors, *(anchor.name for anchor in self._trained.lab_anchors)]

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
        """Score every row of a cohort.

        A `ScoreWarning` is issued if the cohort differs clearly from the training cohort.

        Parameters
        ----------
        cohort
            The patients' codes: a wide or long table, or an OMOP, MEDS or FHIR export.
        patients
            A table of covariates and index dates, if the cohort does not hold them.
        details
            Add the column `unusual`, which is 1 for a patient who is unlike the training cohort. If
            the reviewed charts covered only part of that cohort, also add `unreviewed`, which is 1
            for a patient outside that part.
        **options
            How to read the files, if they differ from the training files: `id`, `code_column`,
            `date_order` and so on.

        Returns
        -------
        DataFrame
            The id, the index date if there is one, `gamma` (the probability of being a case),
            `predicted_label`, and the patient's embedding in `e1`, `e2` and so on. A model with
            `levels` also gives the probability of each, as `p_<level>`.

        Examples
        --------
        >>> scores = model.predict("cohort.csv")
        >>> scores.columns[:4]
        ['patient_id', 'gamma', 'predicted_label', 'e1']
        """
        data = self._read(cohort, patients, options)
        scores = pl.concat(score_frames(data))
        data.check_drift(scores)
        issue_warnings(data.warnings)
        key_columns = scores.columns[: scores.columns.index("gamma")]
        embedding_columns = [f"e{k}" for k in range(1, self._trained.rank + 1)]
        level_columns = map(level_column, self._trained.config.levels)
        columns = [*key_columns, "gamma", "predicted_label", *level_columns, *embedding_columns]
        if details:
            columns += scores.columns[scores.columns.index("unusual") :]
        return match_frame_type(cohort, scores[columns], row_for_row=data.is_row_for_row)

    @overload
    def explain(
        self,
        cohort: PathOrPolars,
        ids: Iterable[object] | None = None,
        *,
        patients: Data | None = None,
        **options: Unpack[FileKeywords],
    ) -> pl.DataFrame: ...
    @overload
    def explain(
        self,
        cohort: pd.DataFrame,
        ids: Iterable[object] | None = None,
        *,
        patients: Data | None = None,
        **options: Unpack[FileKeywords],
    ) -> pd.DataFrame: ...
    def explain(
        self,
        cohort: Data,
        ids: Iterable[object] | None = None,
        *,
        patients: Data | None = None,
        **options: Unpack[FileKeywords],
    ) -> Frame:
        """List how much each code and covariate changes a patient's log-odds.

        Each effect compares the patient's score with their score without that code, or with that
        covariate at its mean in training. It describes the model, not a cause of the phenotype.

        Parameters
        ----------
        cohort, patients
            The tables, as for `predict`.
        ids
            The ids of the patients to explain. By default, every patient is explained.
        **options
            How to read the files, as for `predict`.

        Returns
        -------
        DataFrame
            One row for each effect, with each patient's largest effect first. The columns are the
            id, `kind` (`code`, `measurement` or `covariate`), `name`, `value` as text, and
            `log_odds`. The value of a measurement is the patient's median result, with its unit. If
            the model has names for its codes, `description` gives them.

        Examples
        --------
        >>> effects = model.explain("cohort.csv", ["sim-0001"])
        >>> effects.columns[:5]
        ['patient_id', 'kind', 'name', 'value', 'log_odds']
        """
        data = self._read(cohort, patients, options)
        if isinstance(ids, str):
            ids = [ids]
        effects = explain_rows(data, None if ids is None else list(map(str, ids)))
        issue_warnings(data.warnings)
        return match_frame_type(cohort, effects)

    @overload
    def counted(
        self, cohort: PathOrPolars, *, patients: Data | None = None, **options: Unpack[FileKeywords]
    ) -> pl.DataFrame: ...
    @overload
    def counted(
        self, cohort: pd.DataFrame, *, patients: Data | None = None, **options: Unpack[FileKeywords]
    ) -> pd.DataFrame: ...
    def counted(
        self, cohort: Data, *, patients: Data | None = None, **options: Unpack[FileKeywords]
    ) -> Frame:
        """List the counts, covariates and window that `predict` uses for each patient.

        Parameters
        ----------
        cohort, patients
            The tables, as for `predict`.
        **options
            How to read the files, as for `predict`.

        Returns
        -------
        DataFrame
            One row for each count, lab value and covariate, and for the start and end of the
            window. The columns are the id, `kind` (`code`, `measurement`, `covariate` or `window`),
            `name` and `value`.

        Examples
        --------
        >>> inputs = model.counted("cohort.csv")
        >>> inputs.filter(patient_id="sim-0001", kind="covariate")["name"].to_list()
        ['age', 'female', 'utilization']
        """
        data = self._read(cohort, patients, options)
        issue_warnings(data.warnings)
        return match_frame_type(cohort, pl.concat(counted_frames(data)))

    def evaluate(
        self,
        cohort: Data,
        *,
        patients: Data | None = None,
        charts: Data | None = None,
        **options: Unpack[EvaluationKeywords],
    ) -> Evaluation:
        """Estimate the model's performance in a cohort from its labelled rows.

        Use charts that the model was not trained on, or the figures will be too optimistic.

        Parameters
        ----------
        cohort, patients, charts
            The tables, as for `train`. The labels must include both cases and controls.
        **options
            `prevalence`, `subgroups`, and how to read the files, as for `predict`.

        Returns
        -------
        Evaluation
            A dict with the AUC, the estimates at the threshold, their intervals and any warnings.

        Examples
        --------
        >>> evaluation = model.evaluate("cohort.csv")
        >>> sorted(evaluation["auc"])
        ['high', 'low', 'value']
        >>> "training_data" in [warning["code"] for warning in evaluation["warnings"]]
        True
        """
        files = collect_files(cohort, patients=patients, charts=charts)
        evaluation = evaluate_file(
            self._trained, files, options=parse_options(EvaluationOptions, options)
        )
        issue_warnings(evaluation["warnings"])
        return evaluation

    def recalibrate(
        self,
        cohort: Data | None = None,
        *,
        patients: Data | None = None,
        charts: Data | None = None,
        **options: Unpack[RecalibrationKeywords],
    ) -> Model:
        """Adjust the model to new charts, a known prevalence or another threshold.

        Nothing is refitted. Only the intercept and the threshold change, so the patients keep their
        order.

        Parameters
        ----------
        cohort, patients, charts
            The tables of a new cohort, as for `train`. They are not needed to change only the
            prevalence or the threshold.
        **options
            `prevalence`; `threshold`, `target_ppv`, `target_sensitivity` or `target_specificity`;
            and the other options of `evaluate`.

        Returns
        -------
        Model
            A new model. This one is unchanged.

        Examples
        --------
        >>> stricter = model.recalibrate(threshold=0.8)
        >>> round(stricter.threshold, 3)
        0.8
        """
        if cohort is None and (patients is not None or charts is not None):
            raise CohortError("patients and charts can only be used with a cohort.", "cohort")
        files = None if cohort is None else collect_files(cohort, patients=patients, charts=charts)
        recalibrated = recalibrate_model(
            self._trained, files, parse_options(RecalibrationOptions, options)
        )
        issue_warnings(recalibrated.report["warnings"])
        return Model(recalibrated)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `load`, the command line and the service can read.

        Parameters
        ----------
        path
            The file to write. An existing file is replaced.

        Examples
        --------
        >>> model.save("copy.model")
        >>> score_ehr.load("copy.model").threshold == model.threshold
        True
        """
        with atomic_write(Path(path).expanduser()) as stream:
            stream.write(self._trained.to_bytes())

    def plot_roc(self, ax: Axes | None = None) -> Axes:
        """Plot the cross-validated ROC curve. This needs Matplotlib and a model with labels.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is created.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Examples
        --------
        >>> model.plot_roc().figure.savefig("roc.png")
        """
        return plots.plot_roc(self.report["performance"], self.report["threshold"], ax)

    def plot_calibration(self, ax: Axes | None = None) -> Axes:
        """Plot the observed proportion of cases against γ. This needs Matplotlib and labels.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is created.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Examples
        --------
        >>> model.plot_calibration().figure.savefig("calibration.png")
        """
        return plots.plot_calibration(self.report["performance"], ax)

    def _read(self, cohort: Data, patients: Data | None, options: FileKeywords) -> ScoringInput:
        files = collect_files(cohort, patients=patients)
        return read_for_scoring(self._trained, files, parse_options(FileOptions, options))

    def _repr_html_(self) -> str:
        return report_card(self.report).to_html(self._trained.config.model)

    def __repr__(self) -> str:
        performance, n_warnings = self.report["performance"], len(self.report["warnings"])
        auc = f"AUC {performance['auc']['value']:.2f}" if performance else "not validated"
        name, n_codes = self._trained.config.model, len(self._trained.codes)
        return f"<Model {name!r}: {n_codes:,} codes, {auc}, warnings: {n_warnings}>"
