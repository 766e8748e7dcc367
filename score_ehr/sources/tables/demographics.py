"""Read what a table says about each patient: date of birth, sex, and other covariates."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from score_ehr.cohort.derived_covariates import derived_kind
from score_ehr.cohort.source import PatientColumn
from score_ehr.io.cells import Column
from score_ehr.io.dates import DateParser
from score_ehr.io.id_columns import find_id
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.table_mapping import TableMapping

# A year, or a year and a month. The first day is assumed, as in OMOP.
PARTIAL_DATE = r"^((?:18|19|2[0-2])\d\d)(?:[-/]?(0[1-9]|1[0-2]))?$"
_SEXES = {
    **dict.fromkeys(("f", "female", "woman"), "female"),
    **dict.fromkeys(("m", "male", "man"), "male"),
}


@dataclass
class Demographics:
    """Collects the values that the requested covariates need. The first value of each counts."""

    context: ReadContext
    birth_times: dict[str, int] = field(default_factory=dict)
    sexes: dict[str, str] = field(default_factory=dict)
    columns: dict[str, PatientColumn] = field(default_factory=dict)
    derivable: set[str] = field(default_factory=set)

    def read(
        self, table: Table, mapping: TableMapping, wanted: Collection[str], has_covariates: bool
    ) -> None:
        """Take the `wanted` covariates from their own columns, or else from birth date and sex."""
        named = {
            name: position
            for name in wanted
            if has_covariates
            and name not in self.columns
            and (position := table.find(name)) is not None
        }
        kinds = {derived_kind(name) for name in wanted if name not in named | self.columns}
        birth = sex = None
        if mapping.birth_date and "age" in kinds:
            birth = table.named_in(mapping, "birth_date")
            self.derivable.add("age")
        if mapping.sex and kinds & {"sex", "female"}:
            sex = table.named_in(mapping, "sex")
            self.derivable |= {"sex", "female"}
        positions = [p for p in (birth, sex, *named.values()) if p is not None]
        if not positions:
            return
        table.skip_reasons |= dict.fromkeys(positions, "used for covariates")
        patient = table.require(mapping.id, "set as `id`") if mapping.id else find_id(table)
        parts: dict[str, list[PatientColumn]] = defaultdict(list)
        dates = DateParser(self.context.options)
        for batch in table.scan([patient, *positions]):
            ids = batch.column(patient).ids()
            if birth is not None:
                self._add_births(_first_values(ids, batch.column(birth)), dates)
            if sex is not None:
                self._add_sexes(_first_values(ids, batch.column(sex)))
            for name, position in named.items():
                parts[name].append(_first_values(ids, batch.column(position)))
        for name, pieces in parts.items():
            self.columns[name] = _concatenate(pieces)
            self.derivable.add(derived_kind(name))

    def _add_births(self, births: PatientColumn, dates: DateParser) -> None:
        text = births.cells.text.str.replace(PARTIAL_DATE, "$1-$2-01").str.replace("--", "-01-")
        times = dates.parse(replace(births.cells, text=text))
        for patient, time in zip(births.ids, times.tolist(), strict=True):
            self.birth_times.setdefault(patient, time)

    def _add_sexes(self, sexes: PatientColumn) -> None:
        for patient, sex in zip(sexes.ids, sexes.cells.text.str.to_lowercase(), strict=True):
            if sex in _SEXES:
                self.sexes.setdefault(patient, _SEXES[sex])


def _first_values(ids: pl.Series, cells: Column) -> PatientColumn:
    filled = np.flatnonzero(~cells.missing().to_numpy())
    rows = filled[ids.gather(filled).is_first_distinct().to_numpy()]
    return PatientColumn(ids.gather(rows), cells.take(rows))


def _concatenate(parts: list[PatientColumn]) -> PatientColumn:
    rows = np.concatenate([part.cells.rows for part in parts if part.cells.rows is not None])
    cells = replace(parts[0].cells, text=pl.concat([part.cells.text for part in parts]), rows=rows)
    return _first_values(pl.concat([part.ids for part in parts]), cells)
