"""Train, load and use a model from Python, on paths or DataFrames."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import polars as pl

from score_ehr import model as engine
from score_ehr import plots
from score_ehr.arguments import Data, as_files, as_options, like, raise_warnings
from score_ehr.card import report_card
from score_ehr.cohort import CohortError, Note
from score_ehr.model import FileOptions, Inspection, Lineage, PhenotypeModel, TrainingConfig
from score_ehr.options import (
    SERVICE_OPTIONS,
    EvaluationOptions,
    RecalibrationOptions,
    SamplingConfig,
)


class Model:
    """A trained model, from `train` or `load`.

    Its methods take a cohort as a path or a DataFrame, wide or long. `patients` is the table that
    goes with a cohort of events, and `options` say how the files differ from training's: `id`,
    `label`, `code_column` and so on.
    """

    def __init__(self, trained: PhenotypeModel) -> None:
        self._trained = trained

    @property
    def report(self) -> dict[str, Any]:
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
        scores = pl.concat(engine.score_frames(data))
        data.note_drift(scores)
        raise_warnings(data.reading.notes)
        keys = scores.columns[: scores.columns.index("gamma")]
        last = scores.columns[scores.columns.index("unusual") :] * details
        embedding = [f"e{k}" for k in range(1, self._trained.rank + 1)]
        ordered = scores[[*keys, "gamma", "predicted_label", *embedding, *last]]
        return like(cohort, ordered, row_for_row=data.cohort.layout == "wide")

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
        effects = engine.explain_rows(data, wanted)
        raise_warnings(data.reading.notes)
        return like(cohort, effects)

    def counted(self, cohort: Data, *, patients: Data | None = None, **options: Any) -> Any:
        """What `predict` takes from the cohort: a row for each count, covariate and window's end.

        A row holds the id, `kind` (code, covariate or window), `name` and `value`.
        """
        data = self._read(cohort, patients, options)
        raise_warnings(data.reading.notes)
        return like(cohort, pl.concat(engine.counted_frames(data)))

    def evaluate(
        self,
        cohort: Data,
        *,
        patients: Data | None = None,
        charts: Data | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """The model's performance in the cohort, from its labelled rows.

        `options` may also be `prevalence` and `subgroups`.
        """
        files = as_files(cohort, patients=patients, charts=charts)
        figures = engine.evaluate_file(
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
        made = engine.recalibrate(self._trained, files, as_options(RecalibrationOptions, options))
        raise_warnings(made.report["warnings"])
        return Model(made)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that `load`, the command line and the service all read."""
        with engine.replacing(Path(path).expanduser()) as stream:
            stream.write(self._trained.to_bytes())

    def plot_roc(self, ax: Any = None) -> Any:
        """Draw the out-of-fold ROC curve, and return its Matplotlib axes."""
        return plots.plot_roc(self.report["performance"], self.report["threshold"], ax)

    def plot_calibration(self, ax: Any = None) -> Any:
        """Draw how often patients with a given γ are cases, and return the Matplotlib axes."""
        return plots.plot_calibration(self.report["performance"], ax)

    def _read(self, cohort: Data, patients: Data | None, options: Any) -> engine.ScoringInput:
        files, layout = as_files(cohort, patients=patients), as_options(FileOptions, options)
        return engine.read_for(self._trained, files, layout)

    def _repr_html_(self) -> str:
        return report_card(self.report).to_html(self._trained.config.model)

    def __repr__(self) -> str:
        performance, warnings = self.report["performance"], len(self.report["warnings"])
        auc = f"AUC {performance['auc']['value']:.2f}" if performance else "not validated"
        name, codes = self._trained.config.model, len(self._trained.codes)
        return f"<Model {name!r}: {codes:,} codes, {auc}, warnings: {warnings}>"


def train(
    cohort: Data,
    *,
    patients: Data | None = None,
    embeddings: Data | None = None,
    code_map: Data | None = None,
    charts: Data | None = None,
    code_names: Data | None = None,
    threads: int | None = None,
    dask_scheduler: str | None = None,
    **options: Any,
) -> Model:
    """Train a model. `options` are those of `config` and of `score-ehr fit`, such as `anchors`."""
    files = as_files(
        cohort,
        patients=patients,
        embeddings=embeddings,
        code_map=code_map,
        charts=charts,
        code_names=code_names,
    )
    config = as_options(TrainingConfig, options)
    raise_warnings(_unused_options(config))
    trained = engine.train(files, config, threads=threads, dask_scheduler=dask_scheduler)
    raise_warnings(trained.report["warnings"])
    return Model(trained)


def _unused_options(config: TrainingConfig) -> list[Note]:
    return [
        Note(code="unused_option", message=f"`{name}` is ignored, because only a service uses it.")
        for name in SERVICE_OPTIONS
        if getattr(config, name)
    ]


def inspect(
    cohort: Data,
    *,
    patients: Data | None = None,
    embeddings: Data | None = None,
    code_map: Data | None = None,
    charts: Data | None = None,
    code_names: Data | None = None,
    **options: Any,
) -> Inspection:
    """How `train` would understand the cohort. If it would refuse, `problem` says why."""
    files = as_files(
        cohort,
        patients=patients,
        embeddings=embeddings,
        code_map=code_map,
        charts=charts,
        code_names=code_names,
    )
    return engine.inspect_files(files, as_options(TrainingConfig, options))


def sample(cohort: Data, *, model: Model | None = None, **options: Any) -> Any:
    """Draw `count` charts for review, in strata of the `anchors` or of a model's scores.

    Each row holds the id, `sampling_stratum`, `sampling_weight` and a blank label. Fill in the
    labels and pass the table to `train` as `patients`; pass it here to add a round to it. The other
    arguments are those of `train`.
    """
    drawn = _draw(cohort, model, options)
    raise_warnings(drawn.warnings)
    return like(cohort, drawn.table)


def sample_precision(cohort: Data, *, model: Model | None = None, **options: Any) -> Any:
    """What `sample` with these arguments will buy, and what twice and four times as many would.

    A row holds the cases to expect and the width of each 95% interval, if the score is right.
    """
    return like(cohort, pl.DataFrame(_draw(cohort, model, options).precision))


def _draw(cohort: Data, model: Model | None, options: dict[str, Any]) -> engine.Worksheet:
    roles = "patients", "embeddings", "code_map", "charts", "code_names"
    files = as_files(cohort, **{role: options.pop(role, None) for role in roles})
    for name in ("threads", "dask_scheduler"):  # these are `train`'s, and a draw fits no model
        options.pop(name, None)
    trained = model._trained if isinstance(model, Model) else None
    if model is not None and trained is None:
        raise CohortError("model must be a Model, from `train` or `load`.", "model")
    return engine.sample_file(files, as_options(SamplingConfig, options), trained)


def load(path: str | os.PathLike[str]) -> Model:
    """Open a model file of this release or an earlier one. Nothing in it is executed."""
    return Model(PhenotypeModel.from_bytes(Path(path).expanduser().read_bytes()))
