"""MEDS: Parquet shards of (subject_id, time, code)."""

from pathlib import PurePosixPath

import polars as pl

from score_ehr.cohort.dates import UNDATED, DateParser
from score_ehr.cohort.errors import file_error
from score_ehr.cohort.events import EventLog
from score_ehr.cohort.long import COUNT_NAMES
from score_ehr.cohort.records import Reading
from score_ehr.cohort.tables import Source, Table, open_table
from score_ehr.cohort.timeline import DEMOGRAPHICS, UTILIZATION

_FIELDS = ("subject_id", "time", "code")
_BIRTH = r"^MEDS_BIRTH(//.*)?$"
# MEDS fixes no code for sex; these are the spellings of the common extractions.
_SEX = r"(?i)^(?:gender|sex)(?://|/|:)(f|m)(?:emale|ale)?$"


def is_meds(table: Table) -> bool:
    is_parquet = table.header_row is None
    return is_parquet and set(_FIELDS) <= set(table.header) and table.find(*COUNT_NAMES) is None


def meds_shards(members: list[Source]) -> list[Source]:
    paths = [(member, PurePosixPath(member.part)) for member in members]
    parquet = [(member, path) for member, path in paths if path.suffix == ".parquet"]
    others = {"metadata", "labels", "tasks"}
    rest = [(member, path) for member, path in parquet if not others & set(path.parent.parts)]
    return [member for member, path in rest if "data" in path.parent.parts] or [m for m, _ in rest]


def read_meds(shards: list[Source], reading: Reading) -> EventLog:
    if not shards:
        raise file_error("cohort", "MEDS needs Parquet files under data/, and there are none.")
    log = EventLog("meds", reading)
    log.derivable = (*DEMOGRAPHICS, UTILIZATION)
    for done, shard in enumerate(shards):
        table = open_table(shard, reading)
        subject, time, code = (table.require(name, "a MEDS field") for name in _FIELDS)
        dates = DateParser(reading.options.date_order)
        for batch in table.batches([subject, time, code]):
            ids, codes = batch.column(subject).names("id"), batch.column(code).names("code")
            times = dates.parse(batch.column(time))
            is_birth, sex = codes.str.contains(_BIRTH), codes.str.extract(_SEX).str.to_lowercase()
            births = zip(ids.filter(is_birth), times[is_birth.to_numpy()].tolist(), strict=True)
            log.births |= {patient: born for patient, born in births if born != UNDATED}
            sexes = pl.DataFrame({"id": ids, "sex": sex}).drop_nulls().rows()
            log.sexes |= {patient: "female" if s == "f" else "male" for patient, s in sexes}
            counted = ~is_birth & sex.is_null()
            log.add(ids, codes.set(~counted, None), times, counted.cast(pl.Float64).to_numpy())
            reading.progress((done + shard.fraction_read) / len(shards))
    return log
