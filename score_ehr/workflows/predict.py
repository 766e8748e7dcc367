"""Score and explain every row of a file."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl
from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.windows import window_dates
from score_ehr.errors import CohortError, format_examples
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.lab_values import format_value
from score_ehr.io.writing import table_format, write_table
from score_ehr.options import FileOptions
from score_ehr.progress import Progress
from score_ehr.scoring.drift import ScoreTotals
from score_ehr.scoring.inputs_used import covariate_values
from score_ehr.scoring.patient_score import CodeEffect, level_column
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.scoring_input import ScoringInput, read_for_scoring

_MAX_LISTED_CODES = 100
_MAX_REASONS = 4
_BLOCK_ROWS = 10_000


class ScoringSummary(TypedDict):
    rows: int
    predicted_positive: int  # rows at or above the threshold
    unusual: int  # rows that are unlike the training cohort
    unknown_codes: list[str]  # only the first `_MAX_LISTED_CODES`
    unknown_code_count: int
    warnings: list[Diagnostic]


class FlaggedRow(TypedDict):
    patient_id: str
    index_date: str | None
    gamma: float
    reasons: list[CodeEffect]  # the codes that raise the score most


def score_file(
    model: PhenotypeModel,
    files: CohortFiles,
    out: Path,
    *,
    format: Literal["csv", "parquet"] = "csv",
    details: bool = False,
    counted: Path | None = None,
    options: FileOptions | None = None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
    on_ids: Callable[[Sequence[str]], None] | None = None,
    on_done: Callable[[ScoringInput, pl.DataFrame, ScoreTotals], None] | None = None,
) -> ScoringSummary:
    """Write the id, gamma, e1 … eq and any p_<level> of each row to `out`, and return a summary.

    `details` adds the columns predicted_label and unusual. `counted` is a path for the inputs that
    each score used. `on_ids` is called with the ids of each block that is written. `on_done` is
    called at the end with the input, every row's gamma and predicted_label, and the totals.
    """
    data = read_for_scoring(model, files, options, limits, progress)
    scores: list[pl.DataFrame] = []
    counts = {"rows": 0, "predicted_positive": 0, "unusual": 0}

    def frames() -> Iterator[pl.DataFrame]:
        for frame in score_frames(data):
            scores.append(frame.select("gamma", "predicted_label"))
            counts["rows"] += len(frame)
            counts["predicted_positive"] += int(frame["predicted_label"].sum())
            counts["unusual"] += int(frame["unusual"].sum())
            if on_ids is not None:
                on_ids(frame.to_series().to_list())
            yield (
                frame
                if details
                else frame.drop("predicted_label", "unusual", "unreviewed", strict=False)
            )

    write_table(frames(), out, format)
    if counted is not None:
        write_table(counted_frames(data), counted, table_format(counted))
    scored = pl.concat(scores)
    totals = data.check_drift(scored)
    if on_done is not None:
        on_done(data, scored, totals)
    unknown = data.encoded.unknown_codes
    return {
        "rows": counts["rows"],
        "predicted_positive": counts["predicted_positive"],
        "unusual": counts["unusual"],
        "unknown_codes": unknown[:_MAX_LISTED_CODES],
        "unknown_code_count": len(unknown),
        "warnings": data.warnings,
    }


def score_frames(data: ScoringInput) -> Iterator[pl.DataFrame]:
    """Yield blocks of rows: the id, any index date, gamma, e1 … eq, predicted_label and unusual.

    A graded model adds p_<level> for each level, after predicted_label. A model whose charts
    represent only part of the cohort adds the column unreviewed.
    """
    keys = data.patient_rows.keys()
    for rows, phenotypes in data.blocks(np.arange(len(keys))):
        columns = {
            "gamma": phenotypes.gamma,
            **{f"e{k}": values for k, values in enumerate(phenotypes.embedding.T, 1)},
            "predicted_label": data.model.cutoff.flags(phenotypes.log_odds).astype(np.int8),
        }
        if phenotypes.level_probabilities is not None:
            names = map(level_column, data.model.config.levels)
            columns.update(zip(names, phenotypes.level_probabilities.T, strict=True))
        columns["unusual"] = phenotypes.unusual.astype(np.int8)
        if data.model.not_covered:
            columns["unreviewed"] = phenotypes.unreviewed.astype(np.int8)
        yield _with_keys(keys[rows], pl.DataFrame(columns))


def explain_rows(data: ScoringInput, ids: Sequence[str] | None) -> pl.DataFrame:
    """Return the effect of each code and covariate on the log-odds, for `ids` or for all rows."""
    keys, model = data.patient_rows.keys(), data.model
    rows = np.arange(len(keys))
    if ids is not None:
        if absent := sorted(set(ids) - set(data.patient_rows.ids)):
            raise CohortError(f"The cohort has no patient {format_examples(absent)}.", "ids")
        rows = rows[data.patient_rows.ids.is_in(ids).to_numpy()]
    effects = []
    for row in rows.tolist():
        explanation = data.explain(row)
        row_effects: list[tuple[str, str, str | None, float]] = [
            ("measurement", c["code"], format_value(c["value"], c["unit"]), c["log_odds"])
            if "value" in c
            else ("code", c["code"], str(c["count"]), c["log_odds"])
            for c in explanation["codes"]
        ]
        row_effects += [
            ("covariate", c["name"], _format_covariate(c["value"]), c["log_odds"])
            for c in explanation["covariates"]
        ]
        effects += [
            (row, *effect) for effect in sorted(row_effects, key=lambda effect: -abs(effect[3]))
        ]
    schema = {"row": int, "kind": str, "name": str, "value": str, "log_odds": float}
    table = pl.DataFrame(effects, schema, orient="row")
    if model.names:
        descriptions = pl.col("name").replace_strict(dict(model.names), default=None)
        table = table.with_columns(
            description=pl.when(pl.col("kind") != "covariate").then(descriptions)
        )
    return _with_keys(keys[table["row"]], table.drop("row"))


def flagged_with_reasons(data: ScoringInput, scored: pl.DataFrame, limit: int) -> list[FlaggedRow]:
    """Return the flagged rows, highest γ first, each with the codes that raise its score most."""
    dates = data.patient_rows.index_dates()
    gamma, rows = scored["gamma"].to_numpy(), np.flatnonzero(scored["predicted_label"])
    rows = rows[np.argsort(-gamma[rows], kind="stable")[:limit]]
    flagged: list[FlaggedRow] = []
    for row in rows.tolist():
        explanation = data.explain(row)
        flagged.append(
            {
                "patient_id": data.patient_rows.ids[row],
                "index_date": None if dates is None else dates[row],
                "gamma": float(gamma[row]),
                "reasons": [code for code in explanation["codes"] if code["log_odds"] > 0][
                    :_MAX_REASONS
                ],
            }
        )
    return flagged


def counted_frames(data: ScoringInput) -> Iterator[pl.DataFrame]:
    """Yield blocks of rows, with a row for each count, value, covariate and window bound."""
    keys, features, encoded = data.patient_rows.keys(), data.model.features, data.encoded
    bounds, matrix = data.cohort.window_bounds(data.context), encoded.code_counts
    for start in range(0, len(keys), _BLOCK_ROWS):
        entries: list[tuple[int, str, str, str | None]] = []
        for row in range(start, min(start + _BLOCK_ROWS, len(keys))):
            cells = slice(matrix.indptr[row], matrix.indptr[row + 1])
            counts = zip(matrix.indices[cells], matrix.data[cells], strict=True)
            entries += [(row, "code", features.codes[j], str(int(count))) for j, count in counts]
            entries += [
                (row, "measurement", code, format_value(**shown))
                for code, shown in features.values_of(encoded.lab_values, row).items()
            ]
            values = covariate_values(features, encoded.covariates[row].tolist())
            entries += [
                (row, "covariate", name, _format_covariate(value)) for name, value in values.items()
            ]
            if bounds is not None:
                days = window_dates(int(bounds[0][row]), int(bounds[1][row]))
                entries += [
                    (row, "window", "start", days["start"]),
                    (row, "window", "end", days["end"]),
                ]
        table = pl.DataFrame(
            entries, {"row": int, "kind": str, "name": str, "value": str}, orient="row"
        )
        yield _with_keys(keys[table["row"]], table.drop("row"))


def _format_covariate(value: float | str | None) -> str | None:
    return f"{value:.12g}" if isinstance(value, float) else value


def _with_keys(keys: pl.DataFrame, values: pl.DataFrame) -> pl.DataFrame:
    """Join the columns. The id column is renamed to patient_id if its name is already used."""
    if keys.columns[0] in values.columns:
        keys = keys.rename({keys.columns[0]: "patient_id"})
    return keys.hstack(values)
