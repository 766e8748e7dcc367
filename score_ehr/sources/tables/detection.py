"""Work out the role of each raw table and the meaning of its columns."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from score_ehr.cohort.source import COUNT_NAMES
from score_ehr.io.read_context import ReadContext
from score_ehr.sources.tables.code_columns import (
    DESCRIPTION_NAMES,
    STRONG,
    TEST_NAMES,
    CodeColumns,
    candidate_code_columns,
    choose_code_columns,
)
from score_ehr.sources.tables.demographics import PARTIAL_DATE
from score_ehr.sources.tables.sample import TableSample
from score_ehr.sources.tables.value_columns import RESULT_NAMES
from score_ehr.spelling import ID_NAMES, ROW_KEY_NAMES, fold_column
from score_ehr.table_mapping import UNDECIDED, TableMapping
from score_ehr.vocabularies import VOCABULARY_COLUMN_NAMES, parse_vocabulary_cell

_PATIENT_ID = (
    r"(pat|patient|person|subject|member|mbr|bene|beneficiary|enrol|enrollee|desynpuf|participant)"
    r"(id|key|num|nbr|no|number|mrn|mrnid|uid|guid)|patient|eid|uniquepid|empi|mrn|usubjid|nhsnumber"
)
_VISIT_WORD = r"enc|encounter|visit|hadm|adm|admission|stay|episode|spell|claim|clm|cons|csn"
_VISIT_ID = rf".*({_VISIT_WORD}|visitoccurrence)(id|key|num|nbr|no|number)|encounter|visit|csn"
_VISIT_TABLE = r"encounter|visit|admission|stay|episode|spell|consultation"
_PATIENT_TABLE = r"^(patient|person|people|member|subject|participant)s?$|demograph|beneficiar"
_BIRTH = r"birth|dob$|^yob$|^born|brth"
_NOT_AN_EVENT_DATE = re.compile(
    _BIRTH + r"|death|^dod$|index|prediction|review|expir|extract|export|load|updat|modif"
)
_LATE_DATE = re.compile(r"end|stop|thru|disch|^out|enter|store|creat|resolv|paid")
_CANCELLED_FLAG = r"(is|order|drugorder)?(cancell?ed|void(ed)?|deleted|inerror)(flag|ind|yn)?"
_FLAG_SET = ["yes", "y", "true", "t", "1"]
_CANCELLED_STATUS = r"(?i)cancel|^void|^deleted$|in.?error|^not.?(done|given)$|^refuted$"
_CANCELLED_WORDS = ["cancelled", "canceled", "entered-in-error", "deleted", "voided", "not-done"]


@dataclass(frozen=True)
class DetectedTable:
    mapping: TableMapping
    # For each field that is UNDECIDED, the columns that it could be.
    candidates: dict[str, list[str]] = field(default_factory=dict)


def detect_tables(samples: list[TableSample], context: ReadContext) -> dict[str, DetectedTable]:
    ids = _find_ids(samples, context)
    detected = {sample.name: _detect_table(sample, ids[sample.name]) for sample in samples}
    for sample in samples:
        _link_to_visits(sample, samples, detected)
    return detected


def detect_event_columns(
    sample: TableSample, codes: list[CodeColumns], taken: Collection[str | None]
) -> TableMapping:
    """The mapping of a table of events whose code columns are known."""
    taken = {*taken, *(column for series in codes for column in series.columns)}

    def first(pattern: str) -> str | None:
        return next((column for column in sample.named(pattern) if column not in taken), None)

    entries = [
        (e, series.prefix) for series in codes for e in series.as_entries(sample.table.header)
    ]
    names, prefixes = [entry for entry, _ in entries], [prefix for _, prefix in entries]
    has_one_code = sum(len(series.columns) for series in codes) == 1
    descriptions = f"(?!({RESULT_NAMES})$)({DESCRIPTION_NAMES}|drug|drugname)"
    description = first(descriptions) or first(f"(?=.*name){TEST_NAMES}")
    return TableMapping(
        role="events",
        code=names[0] if len(names) == 1 else names or None,
        prefix=prefixes[0] if len(set(prefixes)) == 1 else prefixes or None,
        vocabulary=find_vocabulary_column(sample, taken),
        description=description if has_one_code else None,
        date=find_date_column(sample, taken),
        count=first("|".join(COUNT_NAMES)),
        exclude=_cancelled_rows(sample),
    )


def detect_demographics(sample: TableSample) -> TableMapping:
    births = (c for c in sample.named(f".*({_BIRTH}).*") if _holds_birth_dates(sample, c))
    sexes = sample.named(r".*(sex|gender).*")
    return TableMapping(
        birth_date=next(births, None), sex=next(filter(sample.holds_sexes, sexes), None)
    )


def find_date_column(sample: TableSample, taken: Collection[str | None]) -> str | None:
    """The column that best says when an event began."""

    def rank(column: str) -> tuple[bool, bool]:
        name = fold_column(column)
        return bool(_LATE_DATE.search(name)), not re.search(r"^(event)?date$|start|from|^adm", name)

    dates = [
        column
        for column in sample.columns
        if column not in taken
        and not _NOT_AN_EVENT_DATE.search(fold_column(column))
        and not fold_column(column).endswith(("id", "key"))
        and sample.holds_dates(column)
    ]
    return min(dates, key=rank, default=None)


def find_vocabulary_column(sample: TableSample, taken: Collection[str | None]) -> str | None:
    """The column that gives each code's vocabulary, such as ICD-9 or ICD-10."""
    usual = [
        column for name in VOCABULARY_COLUMN_NAMES for column in sample.named(fold_column(name))
    ]
    others = sample.named(r".*(version|vrsn|vocab|system|codetype|codeset).*")
    for column in (column for column in usual + others if column not in taken):
        values = sample.values(column).unique()
        if 2 * sum(parse_vocabulary_cell(value) is not None for value in values) >= len(values) > 0:
            return column
    return None


def find_shared_visit_column(
    events: TableSample, visits: TableSample, id_columns: Sequence[str | None]
) -> tuple[str, str] | None:
    """The column by which events refer to rows of `visits`: its name there and in `visits`."""
    keys = {fold_column(column): column for column in visits.columns if column not in id_columns}
    shared = [
        (column, keys[fold_column(column)])
        for column in events.columns
        if fold_column(column) in keys and column not in id_columns
    ]
    patient = [column for column in id_columns[1:] if column is not None]
    for column, key in sorted(shared, key=lambda pair: pair[0] not in events.named(_VISIT_ID)):
        is_named = re.search(rf"^({_VISIT_ID})$|(id|key|index)$", fold_column(key))
        is_row_number = fold_column(key) in ("id", "rowid", "recordid")
        if is_named and not is_row_number and visits.is_unique(key, *patient):
            return column, key
    return None


def _holds_birth_dates(sample: TableSample, column: str) -> bool:
    return sample.holds_dates(column) or sample.share(PARTIAL_DATE, column) > 0.8


def _cancelled_rows(sample: TableSample) -> dict[str, list[str]]:
    exclude = dict.fromkeys(sample.named(_CANCELLED_FLAG), _FLAG_SET)
    for column in sample.named(r".*(status|state)(cd|code|name)?|eventtxt"):
        values = sample.values(column).unique().str.to_lowercase()
        seen = sorted(set(values.filter(values.str.contains(_CANCELLED_STATUS))))
        # A cancelled row may first occur after the sample.
        if seen or fold_column(column) in ("status", "orderstatus"):
            exclude[column] = list(dict.fromkeys(_CANCELLED_WORDS + seen[:20]))
    return exclude


def _find_ids(samples: list[TableSample], context: ReadContext) -> dict[str, str | None]:
    """The patient id column of each table: by its name, or else by the ids of the other tables."""
    names, is_explicit = context.column_names("id")
    patterns = [
        re.escape(fold_column(name)) for name in names if is_explicit or name != ID_NAMES[0]
    ]
    by_name = {
        sample.name: [c for p in patterns for c in sample.named(p)][:1] or sample.named(_PATIENT_ID)
        for sample in samples
    }
    if not any(by_name.values()):
        by_name = _shared_keys(samples)
    n_tables = Counter(fold_column(column) for columns in by_name.values() for column in columns)
    ids = {
        name: max(columns, key=lambda column: n_tables[fold_column(column)], default=None)
        for name, columns in by_name.items()
    }
    known = [sample.values(column) for sample in samples if (column := ids[sample.name])]
    for sample in samples:
        if known and ids[sample.name] is None:
            ids[sample.name] = _id_by_content(sample, pl.concat(known))
    return ids


def _shared_keys(samples: list[TableSample]) -> dict[str, list[str]]:
    """With no usual name, the id is a column that the tables share and that identifies a person."""
    tables_with: dict[str, list[TableSample]] = defaultdict(list)
    for sample in samples:
        codes = {
            c
            for series in candidate_code_columns(sample, ())
            for c in series.columns
            if series.evidence >= STRONG
        }
        for column in set(sample.columns) - codes - set(sample.named(_VISIT_ID)):
            if not sample.holds_dates(column) and sample.values(column).n_unique() > 1:
                tables_with[fold_column(column)].append(sample)
    most = max(map(len, tables_with.values()), default=0)
    keys = [name for name, tables in tables_with.items() if len(tables) == most > 1]
    of_persons = [
        key
        for key in keys
        if any(
            _describes_patients(s) and s.is_unique(*s.named(re.escape(key)))
            for s in tables_with[key]
        )
    ]
    keys = of_persons or keys
    return {s.name: s.named(re.escape(keys[0])) if len(keys) == 1 else [] for s in samples}


def _id_by_content(sample: TableSample, known_ids: pl.Series) -> str | None:
    row_keys = sample.named("|".join(map(fold_column, ROW_KEY_NAMES)))
    if row_keys and re.search(_PATIENT_TABLE, fold_column(sample.name)):
        return row_keys[0]
    for column in sample.columns:
        # Tables that each number their rows from 1 share values by coincidence.
        is_distinctive = sample.share(r"^\d{1,4}$", column) < 0.5 or (
            column in row_keys and detect_demographics(sample).birth_date is not None
        )
        if is_distinctive and sample.overlap(column, known_ids) >= 0.5:
            return column
    return None


def _describes_patients(sample: TableSample) -> bool:
    return bool(
        re.search(_PATIENT_TABLE, fold_column(sample.name)) or detect_demographics(sample).as_dict()
    )


def _detect_table(sample: TableSample, patient: str | None) -> DetectedTable:
    is_named_visits = bool(re.search(_VISIT_TABLE, fold_column(sample.name)))
    visits = [
        c for c in sample.named(f"{_VISIT_ID}|id" if is_named_visits else _VISIT_ID) if c != patient
    ]
    visit = next(iter(visits), None)
    taken = {patient, *visits}
    candidates = candidate_code_columns(sample, taken)
    if patient is None and visit is None:
        return _detect_without_patients(sample, candidates)

    is_named_patients = bool(re.search(_PATIENT_TABLE, fold_column(sample.name)))
    has_row_per_patient = patient is not None and sample.is_unique(patient)
    has_row_per_visit = bool(patient and visit and sample.is_unique(patient, visit))
    if (
        is_named_visits
        or is_named_patients
        or (has_row_per_patient and _describes_patients(sample))
    ):
        # Such tables have many administrative codes and descriptions.
        candidates = [candidate for candidate in candidates if candidate.evidence >= STRONG]
    codes, rivals = choose_code_columns(sample, candidates)
    events = detect_event_columns(sample, codes, taken).model_copy(
        update={"id": patient, "visit": visit}
    )
    demographics = detect_demographics(sample).as_dict() if patient else {}
    if rivals:
        undecided = events.model_copy(update={"code": UNDECIDED})
        return DetectedTable(undecided, {"code": [rival.columns[0] for rival in rivals]})
    if patient and is_named_visits and (has_row_per_visit or not codes):
        return DetectedTable(events.model_copy(update={"role": "visits", **demographics}))
    if codes:
        return DetectedTable(events.model_copy(update=demographics))
    if has_row_per_visit and not has_row_per_patient:
        return DetectedTable(events.model_copy(update={"role": "visits", **demographics}))
    if patient and (
        is_named_patients or (has_row_per_patient and (demographics or not events.date))
    ):
        return DetectedTable(TableMapping(role="patients", id=patient, **demographics))
    return DetectedTable(TableMapping(role="ignore", id=patient, visit=visit, date=events.date))


def _detect_without_patients(sample: TableSample, candidates: list[CodeColumns]) -> DetectedTable:
    codes = [candidate for candidate in candidates if candidate.evidence >= STRONG][:1]
    if not codes:
        return DetectedTable(TableMapping(role="ignore"))
    events = detect_event_columns(sample, codes, ())
    titles = [
        *sample.named(r"long.*"),
        *sample.named(f"{DESCRIPTION_NAMES}|label|.*name"),
    ]
    key = [*codes[0].columns, *filter(None, [events.vocabulary])]
    if titles and (events.date is None or sample.is_unique(*key)):
        columns = events.model_dump(include={"code", "prefix", "vocabulary"})
        return DetectedTable(TableMapping(role="code_names", description=titles[0], **columns))
    others = [c for c in sample.columns if c not in {*key, events.date, events.description}]
    return DetectedTable(events.model_copy(update={"id": UNDECIDED}), {"id": others})


def _link_to_visits(
    sample: TableSample, samples: list[TableSample], detected: dict[str, DetectedTable]
) -> None:
    """If a table of events lacks a date or an id, find the table of visits that has them."""
    own = detected[sample.name]
    mapping = own.mapping
    patient = None if mapping.id == UNDECIDED else mapping.id
    if mapping.role != "events" or (patient and mapping.date):
        return
    for other in sorted(samples, key=lambda s: detected[s.name].mapping.role != "visits"):
        theirs = detected[other.name].mapping
        if other is sample or theirs.id in (None, UNDECIDED):
            continue
        date = theirs.date or find_date_column(other, {theirs.id})
        link = find_shared_visit_column(sample, other, (patient, theirs.id))
        if link is None or (patient and date is None) or (theirs.role == "events" and not date):
            continue
        if theirs.role == "visits" and theirs.visit not in (None, link[1]):
            continue
        linked = mapping.model_copy(update={"id": patient, "visit": link[0]})
        detected[sample.name] = DetectedTable(
            linked, {k: v for k, v in own.candidates.items() if k != "id"}
        )
        as_visits = theirs.model_copy(update={"role": "visits", "visit": link[1], "date": date})
        detected[other.name] = replace(detected[other.name], mapping=as_visits)
        return
