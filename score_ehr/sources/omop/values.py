"""Read the results in OMOP's measurement and observation tables."""

from collections.abc import Mapping
from functools import cached_property
from typing import Literal

import polars as pl

from score_ehr.io.cells import Column, to_numbers
from score_ehr.io.input_files import InputFile
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import RowBatch, Table
from score_ehr.sources.lab_text import NEGATIVE, POSITIVE, numbers_as_text, qualitative_result
from score_ehr.sources.omop.concepts import ConceptTable

_CONCEPT_FIELDS = ("operator_concept_id", "value_as_concept_id", "unit_concept_id")
_FIELDS = (
    *_CONCEPT_FIELDS,
    *("value_as_number", "value_as_string", "value_source_value", "unit_source_value"),
)
_OPERATORS = {"4171756": "<", "4171754": "<=", "4171755": ">=", "4172704": ">"}
# The most common answers and units, which are then known without a concept table.
_ANSWERS = {
    **dict.fromkeys(("9191", "4126681", "45884084", "45877985"), POSITIVE),
    **dict.fromkeys(("9189", "9190", "45878583", "45880296"), NEGATIVE),
}
_UNIT_IDS = """
    8523 {ratio}     8541 /min     8554 %        8555 s         8564 pg        8582 cm
    8583 fL          8636 g/L      8645 [U]/L    8647 /uL       8713 g/dL      8723 mg/g
    8725 ng/L        8729 pmol/L   8734 10*12/L  8736 nmol/L    8739 [lb_us]   8748 ug/L
    8749 umol/L      8751 mg/L     8752 mm/h     8753 mmol/L    8795 mL/min    8815 10*6/uL
    8817 ng/dL       8837 ug/dL    8840 mg/dL    8842 ng/mL     8845 pg/mL     8848 10*3/uL
    8859 ug/mL       8876 mm[Hg]   8923 [iU]/L   8985 [iU]/mL   9289 [degF]    9330 [in_us]
    9444 10*9/L      9529 kg       9531 kg/m2    9579 mmol/mol  586323 Cel
    9040 10*-3.[iU]/L    9093 10*-6.[iU]/mL    9557 10*-3.eq/L    720870 mL/min/(173.10*-2.m2)
"""
COMMON_UNITS = dict(zip(_UNIT_IDS.split()[::2], _UNIT_IDS.split()[1::2], strict=True))
# A quick test that spares parsing the millions of other names in a concept table.
_MAY_BE_ANSWER = r"(?i)^.{0,10}(pos|neg|detect|reactive|present|absent).{0,6}$"


def value_columns(table: Table) -> dict[str, int]:
    """Return the position of each field of a result that the table has."""
    positions = {field: table.find(field) for field in _FIELDS}
    return {field: p for field, p in positions.items() if p is not None and table.is_scalar(p)}


class OmopValues:
    def __init__(self, concept_files: list[InputFile], context: ReadContext) -> None:
        self._concept_files, self._context = concept_files, context

    def read(self, batch: RowBatch, positions: Mapping[str, int]) -> pl.DataFrame:
        """Return each row's `value` and `unit`, as text."""
        columns = {field: batch.column(position) for field, position in positions.items()}
        blank = pl.repeat(None, len(batch.rows), dtype=pl.String, eager=True)
        rows = pl.DataFrame(
            {f: _filled_cells(f, columns[f]) if f in columns else blank for f in _FIELDS}
        )
        numbers = columns.get("value_as_number")
        rows = rows.with_columns(
            number=blank.cast(pl.Float64) if numbers is None else to_numbers(numbers),
            answer=self._names(rows["value_as_concept_id"], "answers"),
            unit=pl.coalesce(
                self._names(rows["unit_concept_id"], "units"),
                "unit_source_value",
                "OMOP:" + pl.col("unit_concept_id"),
            ),
        )
        return rows.select(_value().alias("value"), "unit")

    def _names(self, ids: pl.Series, kind: Literal["answers", "units"]) -> pl.Series:
        """Name answers or units. The concept table is searched only for uncommon ones."""
        names = _ANSWERS if kind == "answers" else COMMON_UNITS
        if not names.keys() >= set(ids.drop_nulls().unique()):
            names = self._in_concept_tables[kind] | names
        return ids.replace_strict(names, default=None, return_dtype=pl.String)

    @cached_property
    def _in_concept_tables(self) -> dict[str, dict[str, str]]:
        units: dict[str, str] = {}
        answers: dict[str, str] = {}
        for file in self._concept_files:
            concepts = ConceptTable(file, self._context)
            for batch in concepts.table.scan(concepts.positions):
                rows = concepts.rows(batch)
                units.update(rows.filter(vocabulary="UCUM")["id", "code"].drop_nulls().rows())
                named = rows.filter(pl.col("name").str.contains(_MAY_BE_ANSWER))["id", "name"]
                for concept, name in named.rows():
                    if answer := qualitative_result(name):
                        answers[concept] = answer
        return {"units": units, "answers": answers}


def _filled_cells(field: str, column: Column) -> pl.Series:
    """Return the cells, null where missing. A malformed one is not an error."""
    cells = column.text.set(column.missing(), None)
    return cells.str.strip_suffix(".0").replace("0", None) if field in _CONCEPT_FIELDS else cells


def _value() -> pl.Expr:
    """Choose the number, or else the positive or negative answer, or else the source's text."""
    number, answer = pl.col("number"), pl.col("answer")
    text = pl.coalesce("value_as_string", "value_source_value")
    is_category = pl.col("value_as_concept_id").is_not_null() & pl.col("unit").is_null()
    # Exports often write 0 where the result is not a number.
    is_filler = (number == 0) & (is_category | answer.is_not_null() | text.is_not_null())
    value = pl.coalesce(
        pl.when(~is_filler).then(numbers_as_text(number, text)),
        answer,
        pl.when(number.is_null()).then("value_as_number"),
        # The source of a category is often a code, which is not a quantity.
        pl.when(~(is_category & text.str.contains(r"^[0-9]+$"))).then(text),
    )
    operator = pl.col("operator_concept_id").replace_strict(_OPERATORS, default="")
    return pl.when(value.str.contains(r"^[-+.0-9]")).then(operator + value).otherwise(value)
