"""Read the dates of birth in OMOP's person table."""

from collections.abc import Iterator
from datetime import date, timedelta

from score_ehr.cohort.derived_covariates import derived_kind
from score_ehr.io.cells import to_counts
from score_ehr.io.dates import DAY, UNDATED, DateParser, seconds
from score_ehr.io.tables.base import RowBatch, Table
from score_ehr.sources.omop.tables import CDM_FIELD

_EPOCH = date(1970, 1, 1)


class BirthDates:
    """The year, month and day of birth, with any blank part taken from `birth_datetime`."""

    def __init__(self, table: Table) -> None:
        context = table.context
        self._year = table.require("year_of_birth", CDM_FIELD)
        self._parts = (self._year, table.find("month_of_birth"), table.find("day_of_birth"))
        # A date that is not needed should not cause an error.
        needs_age = "age" in map(derived_kind, context.options.describing_columns)
        is_read = needs_age and context.counting_version >= 2
        self._datetime = table.find("birth_datetime") if is_read else None
        self._dates = DateParser(context.options.model_copy(update={"time_zone": None}))
        self.positions = (*self._parts, self._datetime)

    def read(self, batch: RowBatch) -> Iterator[int | None]:
        """Yield each row's date of birth in seconds, or None if it is unknown."""
        size = len(batch.rows)
        parts = [[0] * size if p is None else to_counts(batch.column(p))[0] for p in self._parts]
        times = [UNDATED] * size
        if self._datetime is not None and not all(map(all, parts)):
            times = self._dates.parse(batch.column(self._datetime)).tolist()
        for position, (year, month, day, time) in enumerate(zip(*parts, times, strict=True)):
            try:
                if time != UNDATED:
                    born = _EPOCH + timedelta(time // DAY)
                    # A datetime that contradicts the other fields is a placeholder.
                    if year in (0, born.year) and month in (0, born.month):
                        year, month, day = born.year, born.month, day or born.day
                yield seconds(date(int(year), int(month) or 1, int(day) or 1)) if year else None
            except (ValueError, OverflowError):
                raise batch.column(self._year).error(
                    position, "the birth date is not valid."
                ) from None
