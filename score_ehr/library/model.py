"""`Model`: a trained model, as the public functions return it."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import polars as pl

from score_ehr.errors import CohortError
from score_ehr.io.writing import atomic_write
from score_ehr.library.arguments import as_files, as_options, raise_warnings
from score_ehr.library.dataframes import Data, match_frame_type
from score_ehr.options import (
    EvaluationOptions,
    FileOptions,
    RecalibrationOptions,
)
from score_ehr.persistence.lineage import Lineage
from score_ehr.report import plots
from score_ehr.report.card import report_card
from score_ehr.report.schema import Evaluation, Report
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.evaluate import evaluate_file
from score_ehr.workflows.predict import counted_frames, explain_rows, score_frames
from score_ehr.workflows.recalibrate import recalibrate_model
from score_ehr.workflows.scoring_input import ScoringInput, read_for_scoring


class Model:
    """A trained model, from `train` or `load`.

    Its methods take a cohort as a path or a DataFrame, wide or long. `patients` is the table that
    goes with a cohort of events, and `options` say how the files differ from training's: `id`,
    `label`, `code_column` and so on.
    """

    def __init__(self, trained: PhenotypeModel) -> None:
        self._trained = trained

    @property
    def report(self) -> Report:
        """The evidence for and against the model. Read its `warnings` first."""
        return self._trained.report

    @property
    def lineage(self) -> Lineage:
        """The files, options and software that it came from."""
        return self._trained.lineage

    @property
    def threshold(self) -> float:
        """A γ at or above it is called a case."""
        return self._trained.threshold

    @property
    def codes(self) -> list[str]:
        return list(self._trained.codes)

    @property
    def anchors(self) -> list[str]:
        return list(self._trained.anchors)

    def predict(
        self, cohort: Data, *, patients: Data | None = None, details: bool = False, **options: Any
    ) -> Any:
        """The id, `gamma`, `predicted_label` and `e1` … for each row; with `details`, `unusual`.

        The answer is a pandas frame if the cohort is one, and else a Polars frame.
        """
        data = self._read(cohort, patients, options)
        scores = pl.concat(score_frames(data))
        data.note_drift(scores)
        raise_warnings(data.context.warnings)
        keys = scores.columns[: scores.columns.index("gamma")]
        last = scores.columns[scores.columns.index("unusual") :] * details
        embedding = [f"e{k}" for k in range(1, self._trained.rank + 1)]
        ordered = scores[[*keys, "gamma", "predicted_label", *embedding, *last]]
        return match_frame_type(cohort, ordered, row_for_row=data.cohort.layout == "wide")

    def explain(
        self,
        cohort: Data,
        ids: Iterable[object] | None = None,
        *,
        patients: Data | None = None,
        **options: Any,
    ) -> Any:
        """What moves the log-odds of each patient, or of those in `ids`, largest first.

        A row holds the id, `kind` (code or covariate), `name`, `value` and `log_odds`.
        """
        data = self._read(cohort, patients, options)
        wanted = None if ids is None else [ids] if isinstance(ids, str) else list(map(str, ids))
        effects = explain_rows(data, wanted)
        raise_warnings(data.context.warnings)
        return match_frame_type(cohort, effects)

    def counted(self, cohort: Data, *, patients: Data | None = None, **options: Any) -> Any:
        """What `predict` takes from the cohort: a row for each count, covariate and window's end.

        A row holds the id, `kind` (code, covariate or window), `name` and `value`.
        """
        data = self._read(cohort, patients, options)
        raise_warnings(data.context.warnings)
        return match_frame_type(cohort, pl.concat(counted_frames(data)))

    def evaluate(
        self,
        cohort: Data,
        *,
        patients: Data | None = None,
        charts: Data | None = None,
        **options: Any,
    ) -> Evaluation:
        """The model's performance in the cohort, from its labelled rows.

        `options` may also be `prevalence` and `subgroups`.
        """
        files = as_files(cohort, patients=patients, charts=charts)
        figures = evaluate_file(
            self._trained, files, options=as_options(EvaluationOptions, options)
        )
        raise_warnings(figures["warnings"])
        return figures

    def recalibrate(
        self,
        cohort: Data | None = None,
        *,
        patients: Data | None = None,
        charts: Data | None = None,
        **options: Any,
    ) -> "Model":
        """A new model for a new site's charts, a known `prevalence` or another threshold.

        Set that by `threshold`, `target_ppv`, `target_sensitivity` or `target_specificity`.
        """
        if cohort is None and (patients is not None or charts is not None):
            raise CohortError("patients and charts go with a cohort, and none was given.", "cohort")
        files = None if cohort is None else as_files(cohort, patients=patients, charts=charts)
        made = recalibrate_model(self._trained, files, as_options(RecalibrationOptions, options))
        raise_warnings(made.report["warnings"])
        return Model(made)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that `load`, the command line and the service all read."""
        with atomic_write(Path(path).expanduser()) as stream:
            stream.write(self._trained.to_bytes())

    def plot_roc(self, ax: Any = None) -> Any:
        """Draw the out-of-fold ROC curve, and return its Matplotlib axes."""
        return plots.plot_roc(self.report["performance"], self.report["threshold"], ax)

    def plot_calibration(self, ax: Any = None) -> Any:
        """Draw how often patients with a given γ are cases, and return the Matplotlib axes."""
        return plots.plot_calibration(self.report["performance"], ax)

    def _read(self, cohort: Data, patients: Data | None, options: Any) -> ScoringInput:
        files, layout = as_files(cohort, patients=patients), as_options(FileOptions, options)
        return read_for_scoring(self._trained, files, layout)

    def _repr_html_(self) -> str:
        return report_card(self.report).to_html(self._trained.config.model)

    def __repr__(self) -> str:
        performance, warnings = self.report["performance"], len(self.report["warnings"])
        auc = f"AUC {performance['auc']['value']:.2f}" if performance else "not validated"
        name, codes = self._trained.config.model, len(self._trained.codes)
        return f"<Model {name!r}: {codes:,} codes, {auc}, warnings: {warnings}>"
