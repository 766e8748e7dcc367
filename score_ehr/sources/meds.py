"""MEDS, the Medical Event Data Standard: Parquet shards with subject_id, time and code."""

from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from score_ehr.cohort.derived_covariates import DEMOGRAPHICS, UTILIZATION
from score_ehr.cohort.duplicate_events import DuplicateFilter
from score_ehr.cohort.events import EventBatch
from score_ehr.cohort.source import COUNT_NAMES, EventTotals, Source, SourceFiles, SourceSummary
from score_ehr.counting_rules import CountingRules
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples
from score_ehr.io.cells import to_numbers
from score_ehr.io.database.table_or_query import query_names
from score_ehr.io.dates import UNDATED, DateParser
from score_ehr.io.input_files import InputFile
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import RowBatch
from score_ehr.io.tables.formats import open_table
from score_ehr.io.tables.shards import is_data, without_copies
from score_ehr.sources.lab_text import numbers_as_text

SPLITS = ("train", "tuning", "held_out")
_HELD_OUT = SPLITS[-1]
_FOLDERS_WITHOUT_EVENTS = {"metadata", "labels", "tasks"}
_FIELDS = ("subject_id", "time", "code")
_RESULT_FIELDS = ("numeric_value", "text_value", "unit")
# MEDS has no field for the unit, so extractions often put it in the code: LAB//50912//mg/dL.
_UNIT_IN_CODE = r"^[^/]+//[0-9][0-9-]*//(/?[^/]+(?:/[^/]+)*)$"
_NOT_A_UNIT = r"^(UNK$|value_)"
_BIRTH = r"^MEDS_BIRTH(//.*)?$"
# MEDS does not define a code for sex. These are the spellings that common extractions use.
_SEX = r"(?i)^(?:gender|sex)(?://|/|:)(f|m)(?:emale|ale)?$"


class MedsSource(Source):
    detection_order = 30
    id_column = "subject_id"
    lists_every_patient = undated_events_always_count = True
    derivable = (*DEMOGRAPHICS, UTILIZATION)

    @classmethod
    def recognises(cls, files: SourceFiles) -> bool:
        if not files.are_several:
            table = files.table
            has_fields = table.header_row is None and set(_FIELDS) <= set(table.header)
            return has_fields and table.find(*COUNT_NAMES) is None
        if not (shards := _event_shards(files.members)):
            return False
        table = open_table(shards[0], files.context)
        return table.header_row is None and all(table.find(name) is not None for name in _FIELDS)

    def events(self) -> Iterator[EventBatch]:
        members, context = self.files.members, self.context
        shards = _event_shards(members) if self.files.are_several else members
        if not shards:
            raise file_error("cohort", "MEDS needs Parquet files under data/, and there are none.")
        shard_ids = set(map(id, shards))
        self._other_files = [member for member in members if id(member) not in shard_ids]
        self._birth_times: dict[str, int] = {}
        self._sexes: dict[str, str] = {}
        self._held_out = [pl.Series(dtype=pl.String)]
        if len(shards) > 1:
            shards = without_copies(shards, context)
        context.account.use(ALL_FILES, "files", [shard.place for shard in shards], "read as events")
        duplicates = DuplicateFilter(context)
        for done, shard in enumerate(shards):
            frames = _read_shard(shard, context)
            for frame in (
                duplicates.without_duplicates(shard.part, frames) if len(shards) > 1 else frames
            ):
                yield self._separate_demographics(frame)
                if _HELD_OUT in PurePosixPath(shard.part).parent.parts:
                    self._held_out.append(frame["id"].unique())
                context.progress((done + shard.fraction_read) / len(shards))

    def _separate_demographics(self, frame: pl.DataFrame) -> EventBatch:
        """MEDS records birth and sex as events. They become covariates, and are not counted."""
        ids, codes, times = frame["id"], frame["code"], frame["time"].to_numpy()
        is_birth, sex = codes.str.contains(_BIRTH), codes.str.extract(_SEX).str.to_lowercase()
        births = zip(ids.filter(is_birth), times[is_birth.to_numpy()].tolist(), strict=True)
        self._birth_times |= {patient: born for patient, born in births if born != UNDATED}
        sexes = pl.DataFrame({"id": ids, "sex": sex}).drop_nulls().rows()
        self._sexes |= {patient: "female" if s == "f" else "male" for patient, s in sexes}
        counted = ~is_birth & sex.is_null()
        self.context.account.use(ALL_FILES, "events", int((~counted).sum()), "used for age or sex")
        counts, micros = counted.cast(pl.Float64).to_numpy(), frame["micros"].to_numpy()
        value, unit = (frame.get_column(name, default=None) for name in ("value", "unit"))
        return EventBatch(ids, codes.set(~counted, None), times, counts, value, unit, micros)

    def summary(self, totals: EventTotals) -> SourceSummary:
        context, unexpected = self.context, []
        names: dict[str, str] = {}
        aliases: dict[str, list[str]] = {}
        for member in self._other_files:
            path = PurePosixPath(member.part)
            if path.name == "codes.parquet" and context.is_training:
                new_names, new_aliases = _read_code_metadata(member, totals.codes, context)
                names, aliases = names | new_names, new_aliases | aliases
            elif path.name == "subject_splits.parquet" and context.is_training:
                self._held_out += _read_held_out_ids(member, context)
            else:
                context.account.skip(ALL_FILES, "files", [member.part], "not a shard of events")
                if is_data(member) and _FOLDERS_WITHOUT_EVENTS.isdisjoint(path.parent.parts):
                    unexpected.append(member.part)
                continue
            context.account.use(ALL_FILES, "files", [member.part], "read as metadata")
        if unexpected:
            context.warn(
                CohortWarning.files_not_read,
                "These files are not Parquet shards under data/, so they are not read: "
                f"{format_examples(unexpected)}.",
            )
        return SourceSummary(
            CountingRules(aliases=aliases, queries=query_names(self.files.members)),
            code_names=names,
            birth_times=self._birth_times,
            sexes=self._sexes,
            held_out_ids=pl.concat(self._held_out).unique(),
        )


def _event_shards(members: list[InputFile]) -> list[InputFile]:
    """The Parquet files under data/, or else all that are not metadata or labels."""
    paths = [(member, PurePosixPath(member.part)) for member in members]
    shards = [
        (member, path.parent.parts)
        for member, path in paths
        if path.suffix == ".parquet" and _FOLDERS_WITHOUT_EVENTS.isdisjoint(path.parent.parts)
    ]
    return [member for member, folders in shards if "data" in folders] or [m for m, _ in shards]


def _read_shard(shard: InputFile, context: ReadContext) -> Iterator[pl.DataFrame]:
    table, dates = open_table(shard, context), DateParser(context.options)
    subject, time, code = (table.require(name, "a MEDS field") for name in _FIELDS)
    found = {name: table.find(name) for name in _RESULT_FIELDS if context.reads_values}
    results = {name: p for name, p in found.items() if p is not None and table.is_scalar(p)}
    for batch in table.batches([subject, time, code, *results.values()]):
        times, micros = dates.parse_with_microseconds(batch.column(time))
        events = pl.DataFrame(
            {
                "id": batch.column(subject).ids(),
                "code": batch.column(code).names("code"),
                "time": times,
                "micros": np.zeros(len(times), np.int32) if micros is None else micros,
            }
        )
        yield events.hstack(_read_results(batch, results, code)) if results else events


def _read_results(batch: RowBatch, positions: Mapping[str, int], code: int) -> pl.DataFrame:
    """Return each event's `value` and `unit`, as text."""
    distinct, places = batch.distinct(code)
    in_code = distinct.column(code).text.str.extract(_UNIT_IN_CODE)
    rows = pl.DataFrame({"in_code": in_code.set(in_code.str.contains(_NOT_A_UNIT), None)[places]})
    numeric, text, unit = (
        pl.lit(batch.column(positions[name]).text if name in positions else None, pl.String)
        for name in _RESULT_FIELDS
    )
    if "numeric_value" in positions:
        numbers = pl.lit(to_numbers(batch.column(positions["numeric_value"])))
        text = pl.coalesce(numbers_as_text(numbers, text), text, numeric)
    return rows.with_columns(value=text, unit=pl.coalesce(unit, "in_code")).drop("in_code")


def _read_held_out_ids(file: InputFile, context: ReadContext) -> Iterator[pl.Series]:
    table = open_table(file, context)
    subject, split = (table.require(name, "a MEDS field") for name in ("subject_id", "split"))
    for batch in table.batches([subject, split]):
        yield batch.column(subject).ids().filter(batch.column(split).text == _HELD_OUT)


def _read_code_metadata(
    file: InputFile, totals: Mapping[str, float], context: ReadContext
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """The descriptions and the aliases of the codes.

    A parent such as ICD10CM/I50.9 becomes an alias of its most common code, so that a FHIR coding
    can be scored.
    """
    header = open_table(file, context).header  # opening it also checks the size limits
    wanted = [name for name in ("code", "description", "parent_codes") if name in header]
    try:
        with file.open_seekable() as stream:
            rows = pq.read_table(stream, columns=wanted).to_pylist()
    except pa.ArrowException:
        raise file.error("it is a damaged Parquet file.") from None
    used = [r for r in rows if isinstance(r.get("code"), str) and r["code"].strip() in totals]
    names: dict[str, str] = {}
    aliases: dict[str, list[str]] = {}
    for row in sorted(used, key=lambda row: (-totals[row["code"].strip()], row["code"])):
        code, parents = row["code"].strip(), row.get("parent_codes")
        if isinstance(row.get("description"), str):
            names[code] = row["description"]
        for parent in parents if isinstance(parents, list) else ():
            if isinstance(parent, str) and "/" in parent and "//" not in parent:
                aliases.setdefault(parent.replace("/", ":", 1), [code])
    return names, aliases
