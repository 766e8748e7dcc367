"""Scores for a whole file, as CSV or Parquet."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from score_ehr.cohort import CohortFiles, ReadLimits
from score_ehr.model.output import replacing
from score_ehr.model.phenotype_model import PhenotypeModel
from score_ehr.model.progress import Meter, Progress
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
    data = read_for(model, files, options, limits, Meter(progress), labels="unread")
    totals = {"rows": 0, "predicted_positive": 0, "unusual": 0}

    def frames() -> Iterator[pl.DataFrame]:
        for frame in _frames(data):
            totals["rows"] += len(frame)
            totals["predicted_positive"] += int(frame["predicted_label"].sum())
            totals["unusual"] += int(frame["unusual"].sum())
            if on_ids is not None:
                on_ids(frame.to_series().to_list())
            yield frame if details else frame.drop("predicted_label", "unusual")

    with replacing(out) as stream:
        (_write_parquet if format == "parquet" else _write_csv)(frames(), stream)
    unknown = data.encoded.unknown_codes
    return {
        **totals,
        "unknown_codes": unknown[:_LISTED_CODES],
        "unknown_code_count": len(unknown),
        "warnings": data.reading.notes,
    }


def _frames(data: ScoringInput) -> Iterator[pl.DataFrame]:
    roster, dates = data.roster, data.roster.index_dates()
    for rows, found in data.blocks(np.arange(len(roster.ids))):
        columns: dict[str, Any] = {} if dates is None else {"index_date": dates.gather(rows)}
        columns["gamma"] = found.gamma
        columns |= {f"e{k}": values for k, values in enumerate(found.embedding.T, 1)}
        columns["predicted_label"] = (found.gamma >= data.model.threshold).astype(np.int8)
        columns["unusual"] = found.unusual.astype(np.int8)
        id_column = "patient_id" if roster.id_column in columns else roster.id_column
        yield pl.DataFrame({id_column: roster.ids.gather(rows), **columns})


def _spreadsheet_safe(text: pl.Series) -> pl.Series:
    """An apostrophe before whatever a spreadsheet would take for a formula."""
    is_formula = text.str.contains(r"^[=+\-@\t\r]") & ~text.str.contains(r"^-[0-9]+$")
    return ("'" + text).zip_with(is_formula, text).alias(text.name)


def _write_csv(frames: Iterator[pl.DataFrame], stream: IO[bytes]) -> None:
    for position, frame in enumerate(frames):
        frame = frame.with_columns(_spreadsheet_safe(frame.to_series()))
        frame.columns = _spreadsheet_safe(pl.Series(frame.columns)).to_list()
        stream.write(frame.write_csv(include_header=position == 0).encode())


def _write_parquet(frames: Iterator[pl.DataFrame], stream: IO[bytes]) -> None:
    first = next(frames).to_arrow()
    with pq.ParquetWriter(stream, first.schema) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(frame.to_arrow())
