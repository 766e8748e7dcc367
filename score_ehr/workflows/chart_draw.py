"""Draw charts from a cohort that has been scored. This imports none of the readers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from numpy.typing import NDArray

import model_core
from model_core.diagnostics import Diagnostic
from model_core.sampling.schema import ExpectedPrecision
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError
from score_ehr.io.cells import SETTLED, UNLABELLED, UNSURE
from score_ehr.spelling import SAMPLING_STRATUM, SAMPLING_WEIGHT

if TYPE_CHECKING:
    from score_ehr.report.schema import SampleSummary

# The patient id, index date, stratum and weight of a chart that was drawn earlier.
EarlierChart = tuple[str, str | None, str | None, float]


@dataclass(frozen=True)
class DrawnCharts:
    """`table` has the `new` charts in random order, followed by those of earlier rounds."""

    table: pl.DataFrame
    new: int
    precision: list[ExpectedPrecision]
    warnings: list[Diagnostic]

    def summary(self) -> "SampleSummary":
        earlier = len(self.table) - self.new
        return {
            "new": self.new,
            "earlier": earlier,
            "precision": self.precision,
            "warnings": self.warnings,
        }


@dataclass(frozen=True)
class SamplingFrame:
    """Every chart of a cohort, with its score and what is known of its review."""

    keys: pl.DataFrame  # the id, and the index date if the cohort has one
    gamma: NDArray[np.float64]
    threshold: float | None
    reviewed: NDArray[np.bool_]
    weights: NDArray[np.float64] | None  # NaN for a chart that has not been drawn
    strata: NDArray[np.str_] | None
    # The rows that follow the new charts in the table: the chart and the answer of each.
    earlier_charts: NDArray[np.intp]
    earlier_answers: NDArray[np.int8]
    label_column: str
    label_names: list[str]  # how to write the labels 0, 1 and so on; empty to write the numbers
    warnings: list[Diagnostic]

    def after_drawing(self, charts: Sequence[EarlierChart]) -> "SamplingFrame":
        """Return the frame with these as the only charts drawn so far, without their answers."""
        schema = {"id": str, "date": str, "stratum": str, "weight": float}
        on = ["id", "date"][: self.keys.width]
        keys = self.keys.rename(dict(zip(self.keys.columns, on, strict=True)))
        design = keys.join(
            pl.DataFrame(charts, schema, orient="row"), on, "left", maintain_order="left"
        )
        weights = design["weight"].to_numpy()
        drawn = np.flatnonzero(~np.isnan(weights))
        return replace(
            self,
            weights=weights,
            strata=design["stratum"].fill_null("").to_numpy().astype(str),
            earlier_charts=drawn,
            earlier_answers=np.full(len(drawn), UNLABELLED, np.int8),
        )

    def draw(self, count: int, seed: int) -> DrawnCharts:
        is_undrawn = True if self.weights is None else np.isnan(self.weights)
        remaining = int((~self.reviewed & is_undrawn).sum())
        if not remaining:
            raise CohortError(
                "Every row has a label or was drawn before, so no chart is left.", "cohort"
            )
        warnings = list(self.warnings)
        if remaining < count:
            message = f"Only {remaining:,} charts are left to draw."
            warnings.append(CohortWarning.few_charts_left(message))
        drawn = model_core.sample_charts(
            self.gamma,
            min(count, remaining),
            threshold=self.threshold,
            reviewed=self.reviewed,
            sampling_weight=self.weights,
            sampling_stratum=self.strata,
            seed=seed,
        )
        charts = np.concatenate([drawn.rows, self.earlier_charts])
        answers = np.concatenate([np.full(len(drawn.rows), UNLABELLED), self.earlier_answers])
        table = self.keys[charts].with_columns(
            pl.Series(SAMPLING_STRATUM, drawn.sampling_stratum[charts]).replace("", None),
            pl.Series(SAMPLING_WEIGHT, drawn.sampling_weight[charts]).fill_nan(None),
            _label_column(answers, self.label_names).alias(self.label_column),
        )
        return DrawnCharts(table, len(drawn.rows), drawn.precision, warnings)


def _label_column(answers: np.ndarray, names: list[str]) -> pl.Series:
    labels = pl.Series(answers, dtype=pl.Int8).replace(UNLABELLED, None)
    if not names and np.isin(answers, (UNLABELLED, 0, 1)).all():
        return labels
    words = {**dict(enumerate(names)), UNSURE: "unsure"}
    for label, word in ({0: "no", 1: "yes"} | words).items():
        words[SETTLED + label] = f"settled {word}"
    return labels.cast(pl.String).replace({str(label): word for label, word in words.items()})
