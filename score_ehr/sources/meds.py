"""MEDS: Parquet shards of (subject_id, time, code)."""

from collections.abc import Iterator
from pathlib import PurePosixPath

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from score_ehr.cohort.derived_covariates import DEMOGRAPHICS, UTILIZATION
from score_ehr.cohort.duplicate_events import DuplicateFilter
from score_ehr.cohort.event_log import EventLog
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.context import ReadContext
from score_ehr.io.dates import UNDATED, DateParser
from score_ehr.io.input_files import InputFile
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.formats import open_table
from score_ehr.io.tables.shards import is_data, without_copies
from score_ehr.sources.long.source import COUNT_NAMES

SPLITS = ("train", "tuning", "held_out")
_HELD_OUT = SPLITS[-1]
_NO_EVENTS = {"metadata", "labels", "tasks"}
MEDS_FIELDS = ("subject_id", "time", "code")
_BIRTH = r"^MEDS_BIRTH(//.*)?$"
# MEDS fixes no code for sex; these are the spellings of the common extractions.
_SEX = r"(?i)^(?:gender|sex)(?://|/|:)(f|m)(?:emale|ale)?$"


def is_meds(table: Table) -> bool:
    is_parquet = table.header_row is None
    return is_parquet and set(MEDS_FIELDS) <= set(table.header) and table.find(*COUNT_NAMES) is None


def meds_shards(members: list[InputFile]) -> list[InputFile]:
    paths = [(member, PurePosixPath(member.part)) for member in members]
    parquet = [(member, path) for member, path in paths if path.suffix == ".parquet"]
    rest = [(member, path) for member, path in parquet if not _NO_EVENTS & set(path.parent.parts)]
    return [member for member, path in rest if "data" in path.parent.parts] or [m for m, _ in rest]


def read_meds(members: list[InputFile], context: ReadContext) -> EventLog:
    shards = meds_shards(members) if members[1:] else members
    if not shards:
        raise file_error("cohort", "MEDS needs Parquet files under data/, and there are none.")
    log = EventLog("meds", context)
    log.derivable = (*DEMOGRAPHICS, UTILIZATION)
    others = [member for member in members if all(member is not shard for shard in shards)]
    shards = without_copies(shards, context) if shards[1:] else shards
    context.account.use(ALL_FILES, "files", [shard.place for shard in shards], "read as events")
    repeats, held_out = DuplicateFilter(context), [pl.Series(dtype=pl.String)]
    for done, shard in enumerate(shards):
        frames = _frames(shard, context)
        for events in repeats.sift(shard.part, frames) if shards[1:] else frames:
            _add(events, log, context)
            if _HELD_OUT in PurePosixPath(shard.part).parent.parts:
                held_out.append(events["id"].unique())
            context.progress((done + shard.fraction_read) / len(shards))
    log.held_out = pl.concat([*held_out, *_read_metadata(others, log, context)]).unique()
    return log


def _frames(shard: InputFile, context: ReadContext) -> Iterator[pl.DataFrame]:
    table, dates = open_table(shard, context), DateParser(context.options)
    subject, time, code = (table.require(name, "a MEDS field") for name in MEDS_FIELDS)
    for batch in table.batches([subject, time, code]):
        times, micros = dates.parse_exactly(batch.column(time))
        yield pl.DataFrame(
            {
                "id": batch.column(subject).ids(),
                "code": batch.column(code).names("code"),
                "time": times,
                "micros": np.zeros(len(times), np.int32) if micros is None else micros,
            }
        )


def _add(events: pl.DataFrame, log: EventLog, context: ReadContext) -> None:
    ids, codes, times = events["id"], events["code"], events["time"].to_numpy()
    is_birth, sex = codes.str.contains(_BIRTH), codes.str.extract(_SEX).str.to_lowercase()
    births = zip(ids.filter(is_birth), times[is_birth.to_numpy()].tolist(), strict=True)
    log.births |= {patient: born for patient, born in births if born != UNDATED}
    sexes = pl.DataFrame({"id": ids, "sex": sex}).drop_nulls().rows()
    log.sexes |= {patient: "female" if s == "f" else "male" for patient, s in sexes}
    counted = ~is_birth & sex.is_null()
    context.account.use(ALL_FILES, "events", int((~counted).sum()), "taken as age or sex")
    counts = counted.cast(pl.Float64).to_numpy()
    log.add(ids, codes.set(~counted, None), times, counts, events["micros"].to_numpy())


def _read_metadata(others: list[InputFile], log: EventLog, context: ReadContext) -> list[pl.Series]:
    """Takes the codes' other names, and returns the subjects that are held out."""
    held_out, strange = [], []
    for member in others:
        path = PurePosixPath(member.part)
        if path.name == "codes.parquet" and context.is_training:
            _read_codes(member, log, context)
        elif path.name == "subject_splits.parquet" and context.is_training:
            table = open_table(member, context)
            subject, split = (
                table.require(name, "a MEDS field") for name in ("subject_id", "split")
            )
            for batch in table.batches([subject, split]):
                held_out.append(
                    batch.column(subject).ids().filter(batch.column(split).text == _HELD_OUT)
                )
        else:
            context.account.skip(ALL_FILES, "files", [member.part], "no shard of events")
            strange += [member.part] * (is_data(member) and not _NO_EVENTS & set(path.parent.parts))
            continue
        context.account.use(ALL_FILES, "files", [member.part], "read as metadata")
    if strange:
        message = (
            f"These files are no Parquet shards under data/, and are not read: "
            f"{format_examples(strange)}."
        )
        context.warn(CohortWarning.files_not_read, message)
    return held_out


def _read_codes(member: InputFile, log: EventLog, context: ReadContext) -> None:
    """A parent such as ICD10CM/I50.9 lets a FHIR coding reach the commonest of its codes."""
    header = open_table(member, context).header  # which also holds the file to the limits
    wanted = [name for name in ("code", "description", "parent_codes") if name in header]
    totals = log.totals()
    try:
        with member.open_seekable() as stream:
            rows = pq.read_table(stream, columns=wanted).to_pylist()
    except pa.ArrowException:
        raise member.error("it is a damaged Parquet file.") from None
    used = [
        row for row in rows if isinstance(row.get("code"), str) and row["code"].strip() in totals
    ]
    for row in sorted(used, key=lambda row: (-totals[row["code"].strip()], row["code"])):
        code, parents = row["code"].strip(), row.get("parent_codes")
        if isinstance(row.get("description"), str):
            context.code_names[code] = row["description"]
        for parent in parents if isinstance(parents, list) else ():
            if isinstance(parent, str) and "/" in parent and "//" not in parent:
                context.counting.aliases.setdefault(parent.replace("/", ":", 1), [code])


def held_out_rows(
    log: EventLog, patient_rows: PatientRows, chosen: bool, context: ReadContext
) -> np.ndarray:
    """The rows to keep from training. Those of a patients file that was `chosen` all stay."""
    if log.held_out is None or not context.is_training:
        return np.zeros(len(patient_rows.ids), bool)
    rows = patient_rows.ids.is_in(log.held_out.implode()).to_numpy()
    if not rows.any():
        return rows
    subjects = f"{patient_rows.ids.filter(rows).n_unique():,} subjects of the split held_out"
    if chosen or rows.all():
        context.warn(
            CohortWarning.held_out_used,
            f"{subjects} are trained on, so they cannot test the model.",
        )
        return np.zeros_like(rows)
    context.warn(CohortWarning.held_out_left_out, f"{subjects} are left out of training.")
    context.account.skip("patients", "rows", rows.sum(), "held out")
    return rows
