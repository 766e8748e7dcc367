"""Find the columns of a table that hold lab results, from their names and their content."""

import re

import polars as pl

from score_ehr.io.lab_values import parse_lab_value
from score_ehr.sources.tables.code_columns import prefix_for, sampled_columns
from score_ehr.sources.tables.sample import ICD10, TableSample
from score_ehr.sources.tables.value_reader import COMPARATORS, NOT_A_LAB_UNIT
from score_ehr.spelling import fold_column
from score_ehr.table_mapping import VALUE_FIELDS, TableMapping
from score_ehr.vocabularies import kind_of

# A name may have only these words, which leaves out dose_value, claim_value and ref_low_value.
_LAB_WORD = r"lab|test|obs|observation|measurement|analyte|component|vital|results?|rslt"
_NUMBER_WORD = r"num|numeric|numerical|number|nbr|quant|quantitative|quantity|^n"
_TEXT_WORD = r"text|txt|char|string|str|qual|qualitative|^t"
_OTHER_WORD = r"values?|val|as|ord|event|measured|observed|reported|final"
RESULT_NAMES = rf"(?=.*(val|result|rslt))({_LAB_WORD}|{_NUMBER_WORD}|{_TEXT_WORD}|{_OTHER_WORD})+"
_UNIT_NAMES = (
    rf"({_LAB_WORD}|{_NUMBER_WORD}|{_OTHER_WORD}|reference|ucum)*"
    r"(units?(ofmeasure(ment)?)?|uom|ucum|measurename)(cd|code|name|text|system|sourcevalue)?"
)
_COMPARATOR_NAMES = rf"({_LAB_WORD}|{_OTHER_WORD})*(operator|comparator|modifier|qualifier)"
_BILLING_TABLE = r"claim|cost|charge|bill|payment|invoice|price"
_WARD = r"(?i)icu\b|\bward\b"


def with_value_columns(
    mapping: TableMapping, sample: TableSample, correction: TableMapping | None
) -> TableMapping:
    """Add the columns of lab results that the mapping lacks, unless the user's is complete.

    A column of training that this table does not have is looked for under other names.
    """
    if mapping.role != "events":
        return mapping
    trained = sample.table.context.trained
    in_training = {
        getattr(other, field)
        for other in (trained.counting.tables.values() if trained else ())
        for field in VALUE_FIELDS
    }
    columns = {field: name for field in VALUE_FIELDS if (name := getattr(mapping, field))}
    kept = {
        field: name
        for field, name in columns.items()
        if name not in in_training or sample.table.find(name) is not None
    }
    if correction is not None and correction.role is not None and kept == columns:
        return mapping
    columns = detect_value_columns(sample, mapping, kept.get("value")) | kept
    if columns.get("text_value") == columns.get("value"):
        columns.pop("text_value", None)
    return mapping.model_copy(update=dict.fromkeys(VALUE_FIELDS) | columns)


def detect_value_columns(
    sample: TableSample, mapping: TableMapping, value: str | None = None
) -> dict[str, str]:
    """The column for each of the `VALUE_FIELDS` that the table has. `value` may be known."""
    taken = _columns_in_use(sample, mapping)

    def named(pattern: str) -> list[str]:
        return [column for column in sample.named(pattern) if fold_column(column) not in taken]

    units = [column for column in named(_UNIT_NAMES) if _holds_units(sample, column)]
    # A column that is just named "unit" may be the hospital's.
    unit = min(units, key=lambda column: fold_column(column) == "unit", default=None)
    results = sorted(named(RESULT_NAMES), key=lambda column: _preference(sample, column))
    value = value or next((c for c in results if _holds_results(sample, c, unit, mapping)), None)
    if value is None:
        return {}
    texts = (c for c in results if c != value and not re.search(_NUMBER_WORD, fold_column(c)))
    comparators = (c for c in named(_COMPARATOR_NAMES) if _holds_comparators(sample, c))
    found = value, next(texts, None), next(comparators, None), unit
    return {field: column for field, column in zip(VALUE_FIELDS, found, strict=True) if column}


def _columns_in_use(sample: TableSample, mapping: TableMapping) -> set[str]:
    context = sample.table.context
    names = [
        *context.column_names("label")[0],
        *context.options.describing_columns,
        *(entry for entry, _ in mapping.code_entries),
        *filter(None, (mapping.id, mapping.count, mapping.date, mapping.description)),
    ]
    return set(map(fold_column, names))


def _preference(sample: TableSample, column: str) -> tuple[bool, bool, float]:
    """Sorts the column of numbers before the column of text."""
    name = fold_column(column)
    return (
        not re.search(_NUMBER_WORD, name),
        bool(re.search(r"text|txt|char|str|qual", name)),
        -sample.share(r"^[+-]?[\d.,]+$", column),
    )


def _holds_results(
    sample: TableSample, column: str, unit: str | None, mapping: TableMapping
) -> bool:
    """Whether a column with a suitable name holds results, and not costs, doses or counts."""
    values = sample.values(column)
    has_units = unit is not None and not sample.values(unit).is_empty()
    # In a table that mixes kinds of event, the first result may come after the sample.
    if not (values.is_empty() or has_units or any(map(parse_lab_value, values.unique()))):
        return False
    codes = [c for entry, _ in mapping.code_entries for c in sampled_columns(entry, sample)]
    kinds = {kind_of(prefix_for(sample, [code])) for code in codes}
    if "LAB" in kinds or re.search(_LAB_WORD, fold_column(column)):
        return True
    if re.search(_BILLING_TABLE, fold_column(sample.name)) or (kinds and kinds <= {"RX", "PX"}):
        return False
    if unit is not None and has_units:
        return sample.share(NOT_A_LAB_UNIT, unit) < 1
    are_counts = sample.share(r"^\d+(\.0+)?$", column) == 1 and sample.share(r"^\d\d", column) < 0.5
    return not (are_counts or _belongs_to_diagnoses(sample, column, codes))


def _belongs_to_diagnoses(sample: TableSample, column: str, codes: list[str]) -> bool:
    has_value = sample.cells(column).is_not_null()
    parts = [sample.cells(code).filter(has_value).drop_nulls() for code in codes]
    with_value = pl.concat([pl.Series(dtype=pl.String), *parts])
    is_diagnosis = with_value.str.contains(ICD10) | with_value.str.contains(r"(?i)^(icd|dx|phe)")
    return bool(is_diagnosis.sum() > 0.9 * len(with_value))


def _holds_units(sample: TableSample, column: str) -> bool:
    """On a claim, "units" is a quantity."""
    return sample.share(r"^[\d.]+$", column) < 0.9 and sample.share(_WARD, column) < 0.1


def _holds_comparators(sample: TableSample, column: str) -> bool:
    values = sample.values(column).str.to_lowercase()
    return values.is_empty() or values.is_in(list(COMPARATORS)).any()
