"""Scores and explanations for a whole file."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl
from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.windows import as_days
from score_ehr.errors import CohortError, format_examples
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.writing import table_format, write_table
from score_ehr.options import FileOptions
from score_ehr.progress import Progress
from score_ehr.scoring.counted_inputs import covariate_values
from score_ehr.scoring.drift import ScoreTotals
from score_ehr.scoring.explanation import explain_patient
from score_ehr.scoring.patient_score import CodeEffect
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.scoring_input import ScoringInput, read_for_scoring

_LISTED_CODES = 100
_REASONS = 4
_BLOCK_ROWS = 10_000


class ScoringSummary(TypedDict):
    rows: int
    predicted_positive: int  # rows at or above the threshold
    unusual: int  # rows that are unlike the training cohort
    unknown_codes: list[str]  # only the first `_LISTED_CODES`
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
    """Write the id, gamma and e1 … eq of each row to `out`, and return a summary.

    `details` adds predicted_label and unusual. `on_ids` is told whose scores were written.
    `counted` is where to write what each score used. `on_done` is given every row's gamma and
    predicted_label, and the sums.
    """
    data = read_for_scoring(model, files, options, limits, progress)
    scores: list[pl.DataFrame] = []
    totals = {"rows": 0, "predicted_positive": 0, "unusual": 0}

    def frames() -> Iterator[pl.DataFrame]:
        for frame in score_frames(data):
            scores.append(frame.select("gamma", "predicted_label"))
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
    if counted is not None:
        write_table(counted_frames(data), counted, table_format(counted))
    scored = pl.concat(scores)
    sums = data.note_drift(scored)
    if on_done is not None:
        on_done(data, scored, sums)
    unknown = data.encoded.unknown_codes
    return {
        "rows": totals["rows"],
        "predicted_positive": totals["predicted_positive"],
        "unusual": totals["unusual"],
        "unknown_codes": unknown[:_LISTED_CODES],
        "unknown_code_count": len(unknown),
        "warnings": data.warnings,
    }


def score_frames(data: ScoringInput) -> Iterator[pl.DataFrame]:
    """Blocks of rows: the id, any index date, gamma, e1 … eq, predicted_label and unusual.

    A model whose charts cover only part of the cohort adds unreviewed.
    """
    keys = data.patient_rows.keys()
    for rows, found in data.blocks(np.arange(len(keys))):
        columns = {
            "gamma": found.gamma,
            **{f"e{k}": values for k, values in enumerate(found.embedding.T, 1)},
            "predicted_label": data.model.cutoff.flags(found.log_odds).astype(np.int8),
            "unusual": found.unusual.astype(np.int8),
        }
        if data.model.not_covered:
            columns["unreviewed"] = found.unreviewed.astype(np.int8)
        yield beside(keys[rows], pl.DataFrame(columns))


def explain_rows(data: ScoringInput, ids: Sequence[str] | None) -> pl.DataFrame:
    """A row for each code and covariate that moves the log-odds of these patients, or of all."""
    keys, model, encoded = data.patient_rows.keys(), data.model, data.encoded
    rows = np.arange(len(keys))
    if ids is not None:
        if absent := sorted(set(ids) - set(data.patient_rows.ids)):
            raise CohortError(f"The cohort has no patient {format_examples(absent)}.", "ids")
        rows = rows[data.patient_rows.ids.is_in(ids).to_numpy()]
    effects = []
    for row in rows.tolist():
        counts, covariates = encoded.counts[[row]], encoded.covariates[[row]]
        found = explain_patient(model.fitted, model.features, model.names, counts, covariates)
        own: list[tuple[str, str, str | None, float]] = [
            ("code", c["code"], str(c["count"]), c["log_odds"]) for c in found["codes"]
        ]
        own += [
            ("covariate", c["name"], _as_text(c["value"]), c["log_odds"])
            for c in found["covariates"]
        ]
        effects += [(row, *effect) for effect in sorted(own, key=lambda effect: -abs(effect[3]))]
    schema = {"row": int, "kind": str, "name": str, "value": str, "log_odds": float}
    table = pl.DataFrame(effects, schema, orient="row")
    if model.names:
        titles = pl.col("name").replace_strict(dict(model.names), default=None)
        table = table.with_columns(description=pl.when(pl.col("kind") == "code").then(titles))
    return beside(keys[table["row"]], table.drop("row"))


def flagged_with_reasons(data: ScoringInput, scored: pl.DataFrame, most: int) -> list[FlaggedRow]:
    """The flagged rows, from the highest γ down, each with the codes that raise it most."""
    model, encoded, dates = data.model, data.encoded, data.patient_rows.index_dates()
    gamma, rows = scored["gamma"].to_numpy(), np.flatnonzero(scored["predicted_label"])
    rows = rows[np.argsort(-gamma[rows], kind="stable")[:most]]
    flagged: list[FlaggedRow] = []
    for row in rows.tolist():
        found = explain_patient(
            model.fitted,
            model.features,
            model.names,
            encoded.counts[[row]],
            encoded.covariates[[row]],
        )
        flagged.append(
            {
                "patient_id": data.patient_rows.ids[row],
                "index_date": None if dates is None else dates[row],
                "gamma": float(gamma[row]),
                "reasons": [code for code in found["codes"] if code["log_odds"] > 0][:_REASONS],
            }
        )
    return flagged


def counted_frames(data: ScoringInput) -> Iterator[pl.DataFrame]:
    """Blocks of rows, one for each count, covariate and end of the window that a score used."""
    keys, features, encoded = data.patient_rows.keys(), data.model.features, data.encoded
    bounds = data.cohort.window_bounds(data.context)
    for start in range(0, len(keys), _BLOCK_ROWS):
        found: list[tuple[int, str, str, str | None]] = []
        for row in range(start, min(start + _BLOCK_ROWS, len(keys))):
            cells = slice(encoded.counts.indptr[row], encoded.counts.indptr[row + 1])
            counts = zip(encoded.counts.indices[cells], encoded.counts.data[cells], strict=True)
            found += [(row, "code", features.codes[j], str(int(count))) for j, count in counts]
            values = covariate_values(features, encoded.covariates[row].tolist())
            found += [(row, "covariate", name, _as_text(value)) for name, value in values.items()]
            if bounds is not None:
                days = as_days(int(bounds[0][row]), int(bounds[1][row]))
                found += [
                    (row, "window", "start", days["start"]),
                    (row, "window", "end", days["end"]),
                ]
        table = pl.DataFrame(
            found, {"row": int, "kind": str, "name": str, "value": str}, orient="row"
        )
        yield beside(keys[table["row"]], table.drop("row"))


def _as_text(value: float | str | None) -> str | None:
    return f"{value:.12g}" if isinstance(value, float) else value


def beside(keys: pl.DataFrame, values: pl.DataFrame) -> pl.DataFrame:
    """The id gives up its name if one of the values has it."""
    if keys.columns[0] in values.columns:
        keys = keys.rename({keys.columns[0]: "patient_id"})
    return keys.hstack(values)
