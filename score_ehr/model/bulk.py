"""Scores and explanations for a whole file."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl

from score_ehr.cohort import CohortError, CohortFiles, ReadLimits, some
from score_ehr.model.explanation import explain_patient
from score_ehr.model.output import write_table
from score_ehr.model.phenotype_model import PhenotypeModel
from score_ehr.model.progress import Progress
from score_ehr.model.scoring_input import ScoringInput, read_for
from score_ehr.options import FileOptions

_LISTED_CODES = 100


def score_file(
    model: PhenotypeModel,
    files: CohortFiles,
    out: Path,
    *,
    format: Literal["csv", "parquet"] = "csv",
    details: bool = False,
    options: FileOptions | None = None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
    on_ids: Callable[[Sequence[str]], None] | None = None,
) -> dict[str, Any]:
    """Write the id, gamma and e1 … eq of each row to `out`, and return a summary.

    `details` adds predicted_label and unusual. `on_ids` is told whose scores were written.
    """
    data = read_for(model, files, options, limits, progress)
    totals = {"rows": 0, "predicted_positive": 0, "unusual": 0}

    def frames() -> Iterator[pl.DataFrame]:
        for frame in score_frames(data):
            totals["rows"] += len(frame)
            totals["predicted_positive"] += int(frame["predicted_label"].sum())
            totals["unusual"] += int(frame["unusual"].sum())
            if on_ids is not None:
                on_ids(frame.to_series().to_list())
            yield (
                frame
                if details
                else frame.drop("predicted_label", "unusual", "unreviewed", strict=False)
            )

    write_table(frames(), out, format)
    unknown = data.encoded.unknown_codes
    return {
        **totals,
        "unknown_codes": unknown[:_LISTED_CODES],
        "unknown_code_count": len(unknown),
        "warnings": data.reading.notes,
    }


def score_frames(data: ScoringInput) -> Iterator[pl.DataFrame]:
    """Blocks of rows: the id, any index date, gamma, e1 … eq, predicted_label and unusual.

    A model whose charts cover only part of the cohort adds unreviewed.
    """
    keys = data.roster.keys()
    for rows, found in data.blocks(np.arange(len(keys))):
        columns = {
            "gamma": found.gamma,
            **{f"e{k}": values for k, values in enumerate(found.embedding.T, 1)},
            "predicted_label": (found.gamma >= data.model.threshold).astype(np.int8),
            "unusual": found.unusual.astype(np.int8),
        }
        if (data.model.report.get("design") or {}).get("not_covered"):
            columns["unreviewed"] = found.unreviewed.astype(np.int8)
        yield beside(keys[rows], pl.DataFrame(columns))


def explain_rows(data: ScoringInput, ids: Sequence[str] | None) -> pl.DataFrame:
    """A row for each code and covariate that moves the log-odds of these patients, or of all."""
    keys, model, encoded = data.roster.keys(), data.model, data.encoded
    rows = np.arange(len(keys))
    if ids is not None:
        if absent := sorted(set(ids) - set(data.roster.ids)):
            raise CohortError(f"The cohort has no patient {some(absent)}.", "ids")
        rows = rows[data.roster.ids.is_in(ids).to_numpy()]
    effects = []
    for row in rows.tolist():
        counts, covariates = encoded.counts[[row]], encoded.covariates[[row]]
        found = explain_patient(model.fitted, model.features, counts, covariates)
        own: list[tuple[str, str, str | None, float]] = [
            ("code", c["code"], str(c["count"]), c["log_odds"]) for c in found["codes"]
        ]
        for covariate in found["covariates"]:
            value = covariate["value"]
            text = f"{value:.12g}" if isinstance(value, float) else value
            own.append(("covariate", covariate["name"], text, covariate["log_odds"]))
        effects += [(row, *effect) for effect in sorted(own, key=lambda effect: -abs(effect[3]))]
    schema = {"row": int, "kind": str, "name": str, "value": str, "log_odds": float}
    table = pl.DataFrame(effects, schema, orient="row")
    return beside(keys[table["row"]], table.drop("row"))


def beside(keys: pl.DataFrame, values: pl.DataFrame) -> pl.DataFrame:
    """The id gives up its name if one of the values has it."""
    if keys.columns[0] in values.columns:
        keys = keys.rename({keys.columns[0]: "patient_id"})
    return keys.hstack(values)
