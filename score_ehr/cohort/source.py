"""The interface that each layout in `score_ehr.sources` implements."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from score_ehr.cohort.derived_covariates import UTILIZATION
from score_ehr.cohort.events import EventBatch
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.counting_rules import CountingRules
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, file_error, format_examples
from score_ehr.io.cells import Column
from score_ehr.io.input_files import InputFile
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.folders import open_named_tables
from score_ehr.io.tables.formats import open_shards
from score_ehr.io.tables.shards import is_data

# The usual names of a column of counts.
COUNT_NAMES = ("count", "counts", "n", "cnt")


@dataclass(frozen=True)
class SourceFiles:
    """The files that were given as the cohort: one file, or the members of a folder or zip."""

    members: list[InputFile]
    context: ReadContext
    # Files named like patients.csv. They are not among the members, since they usually hold labels.
    patients_files: Sequence[InputFile] = ()
    has_labels_elsewhere: bool = False

    def with_patients_table(self) -> "SourceFiles":
        """The same files, with those named like patients.csv among the members."""
        return self._with_patients_table if self.patients_files else self

    @cached_property
    def _with_patients_table(self) -> "SourceFiles":
        return SourceFiles([*self.members, *self.patients_files], self.context)

    @property
    def tables(self) -> dict[str, Table]:
        """The files as separate tables, by name."""
        return self._tables_and_other_files[0]

    @cached_property
    def _tables_and_other_files(self) -> tuple[dict[str, Table], list[InputFile]]:
        return open_named_tables(self.members, self.context)

    def account_for_other_files(self) -> None:
        others = self._tables_and_other_files[1]
        self.context.account.skip(ALL_FILES, "files", [file.part for file in others], "not a table")
        if unread := [file.part for file in others if is_data(file) and file.head(1)]:
            message = f"These files could not be read as tables: {format_examples(unread)}."
            self.context.warn(CohortWarning.files_not_read, message)

    @property
    def are_several(self) -> bool:
        return len(self.members) > 1

    @cached_property
    def table(self) -> Table:
        """The files as one table. Several files must all have the same columns."""
        try:
            return open_shards(self.members, "cohort", self.context)
        except CohortError as error:
            if len(self.members) == 1 or error.row is not None:
                raise
            names = format_examples(member.part for member in self.members)
            raise file_error(
                "cohort",
                "a folder or zip must hold one table or its shards, tables with patient ids and "
                "codes, OMOP tables, MEDS shards or "
                f"FHIR NDJSON. It holds {names}. {error.message}",
            ) from None


@dataclass(frozen=True)
class EventTotals:
    """The number of patients in a source's events, and the total count of each code."""

    patients: int
    codes: Mapping[str, float]


@dataclass(frozen=True)
class PatientColumn:
    """The values of a covariate, for the patients who have one."""

    ids: pl.Series
    cells: Column

    def for_patients(self, ids: pl.Series) -> Column:
        listed = pl.DataFrame({"id": self.ids}).with_row_index()
        positions = pl.DataFrame({"id": ids}).join(listed, "id", "left", maintain_order="left")[
            "index"
        ]
        rows = self.cells.rows
        if rows is not None:
            rows = pl.Series(rows).gather(positions).fill_null(0).to_numpy()
        return replace(self.cells, text=self.cells.text.gather(positions), rows=rows)


@dataclass(frozen=True)
class SourceSummary:
    """What a source knows once all of its events have been read."""

    counting: CountingRules = field(default_factory=CountingRules)
    has_dates: bool = True
    # New names for all codes, if any change. Codes with the same new name are counted together,
    # and a code with several new names is counted in each.
    renamed_codes: Mapping[str, str | list[str]] = field(default_factory=dict)
    code_names: Mapping[str, str] = field(default_factory=dict)  # descriptions, by new name
    blank_counts: int = 0

    patient_rows: PatientRows | None = None  # if the source's own table describes the patients
    birth_times: Mapping[str, int] = field(default_factory=dict)
    sexes: Mapping[str, str] = field(default_factory=dict)
    patient_columns: Mapping[str, PatientColumn] = field(default_factory=dict)  # by covariate
    observation_periods: Sequence[pl.DataFrame] = ()  # with the columns id, start and end
    held_out_ids: pl.Series | None = None

    # For a precounted source: the table row whose counts each patient row takes, if not its own.
    count_rows: NDArray[np.integer] | None = None
    unread_columns: Sequence[str] = ()  # codes that a trained model does not know
    unread_counts: int = 0  # the number of cells above zero in those columns


class Source(ABC):
    """Reads one layout of cohort data. `events` is consumed once, and then `summary` is called."""

    # Layouts are tried from the lowest number up, until one recognises the files.
    detection_order: ClassVar[int] = 50
    id_column: ClassVar[str | None] = None  # if the layout fixes its name
    # The files are one table, whose other columns may hold labels and covariates.
    is_single_table: ClassVar[bool] = False
    # A file named like patients.csv is one of its tables, not the file of labels.
    reads_patients_table: ClassVar[bool] = False
    # Each count already belongs to one row of the cohort, so no window applies.
    is_precounted: ClassVar[bool] = False
    # A patient without events still occurs in the files.
    lists_every_patient: ClassVar[bool] = False
    undated_events_always_count: ClassVar[bool] = False
    # The kinds of covariate that can be computed from the source.
    derivable: tuple[str, ...] = (UTILIZATION,)

    def __init__(
        self, files: SourceFiles, patients: Table | None, charts: Table | None, context: ReadContext
    ) -> None:
        self.files, self.patients, self.charts, self.context = files, patients, charts, context

    @classmethod
    @abstractmethod
    def recognises(cls, files: SourceFiles) -> bool:
        """Whether the files have this layout."""

    @abstractmethod
    def events(self) -> Iterator[EventBatch]: ...

    def summary(self, totals: EventTotals) -> SourceSummary:
        return SourceSummary()

    @classmethod
    def event_columns(cls, table: Table) -> Collection[int | None]:
        """The positions of a single table's columns that describe events, not patients."""
        return ()
