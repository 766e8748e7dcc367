"""What reading gives, and the state that the readers of one cohort share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse
from typing_extensions import TypedDict

from score_ehr.cohort.account import Account
from score_ehr.cohort.cells import UNLABELLED, Column
from score_ehr.cohort.counting import Counting
from score_ehr.cohort.files import ReadLimits
from score_ehr.options import CohortOptions


class Note(TypedDict):
    """A warning. It may end up in a model's report, so it never holds an id or a cell."""

    code: str
    message: str


class FileDescription(TypedDict):
    role: str
    format: str
    encoding: str | None
    delimiter: str | None
    header_row: int | None


class Window(TypedDict):
    """The first and the last day that counted, or None for an open end."""

    start: str | None
    end: str | None


class Derivation(TypedDict):
    """How a patient's counts came from their resources."""

    window: Window
    resources_counted: int
    resources_not_counted: dict[str, int]  # by reason


@dataclass(slots=True)
class Patient:
    """One patient as a caller sends them; the values are checked when they are encoded."""

    counts: Mapping[str, Any]
    covariates: Mapping[str, Any] = field(default_factory=dict)
    patient_id: str | None = None
    warnings: Sequence[str] = ()
    mapped: bool = False  # the codes are the model's own, so the code map has no say
    derivation: Derivation | None = None


@dataclass
class Reading:
    """One reading of a set of files: how to do it, and what was noticed on the way."""

    options: CohortOptions = field(default_factory=CohortOptions)
    limits: ReadLimits = field(default_factory=ReadLimits)
    labels: Literal["required", "optional", "unread"] = "optional"
    # When evaluating: the training's subgroups, which this file need not have.
    optional_columns: Sequence[str] = ()
    # When scoring: what the training file called a column, by option, in case this one does too.
    trained_columns: Mapping[str, str] = field(default_factory=dict)
    # When scoring, a wide table's columns that the model has no use for are only tallied.
    is_known: Callable[[str], bool] | None = None
    trained: Counting | None = None
    known_vocabularies: frozenset[str] = frozenset()
    meanings: Callable[[str], Sequence[str]] | None = None
    progress: Callable[[float], None] = lambda fraction: None
    code_map: Mapping[str, Sequence[str]] = field(default_factory=dict)
    counting: Counting = field(default_factory=Counting)
    code_names: dict[str, str] = field(default_factory=dict)
    account: Account = field(default_factory=Account)
    notes: list[Note] = field(default_factory=list)
    files: dict[str, FileDescription] = field(default_factory=dict)

    def column_names(self, option: str, usual: Sequence[str] = ()) -> tuple[list[str], bool]:
        """The names to look for, in order, and whether the caller insists on the first."""
        stated = getattr(self.options, option)
        if stated != CohortOptions.model_fields[option].default:
            return [stated], True
        return [name for name in (self.trained_columns.get(option), stated, *usual) if name], False

    @property
    def needs_labels(self) -> bool:
        """A label column that the caller has named must be there."""
        return self.labels == "required" or (
            self.labels == "optional" and self.column_names("label")[1]
        )

    @property
    def is_training(self) -> bool:
        return self.is_known is None

    def note(self, code: str, message: str) -> None:
        note = Note(code=code, message=message)
        if note not in self.notes:
            self.notes.append(note)


@dataclass
class Roster:
    """The rows of a cohort, patients or visits, without their counts."""

    id_column: str
    ids: pl.Series
    labels: NDArray[np.int8] | None  # 1, 0, UNLABELLED or UNSURE; None without a label column
    index_times: NDArray[np.int64] | None  # seconds since 1970
    covariates: dict[str, Column]  # and the subgroups
    derived: tuple[str, ...] = ()  # the covariates that were worked out from events
    predicts: bool = False  # the index is a MEDS prediction time, after which nothing may count
    weights: NDArray[np.float64] | None = None  # NaN for a row that was not drawn for review
    strata: NDArray[np.str_] | None = None
    index_micros: NDArray[np.int32] | None = None  # a prediction time's part of a second

    def take(self, rows: NDArray[np.integer]) -> "Roster":
        arrays = {
            name: getattr(self, name)
            for name in ("labels", "index_times", "weights", "strata", "index_micros")
        }
        return replace(
            self,
            ids=self.ids.gather(rows),
            covariates={name: column.take(rows) for name, column in self.covariates.items()},
            **{name: array[rows] for name, array in arrays.items() if array is not None},
        )

    def with_unlabelled(self, ids: pl.Series) -> "Roster":
        """With a row for each of these. It must have no covariates, and at most one index."""
        blanks = {"labels": UNLABELLED, "weights": np.nan, "strata": ""}
        for name in ("index_times", "index_micros"):
            if (array := getattr(self, name)) is not None:
                blanks[name] = array[0]
        longer: dict[str, Any] = {
            name: np.pad(array, (0, len(ids)), constant_values=blank)  # type: ignore[call-overload]
            for name, blank in blanks.items()
            if (array := getattr(self, name)) is not None
        }
        return replace(self, ids=pl.concat([self.ids, ids]), **longer)

    def answers(self) -> NDArray[np.int8]:
        """The labels as reviewers gave them, unsure among them."""
        return np.full(len(self.ids), UNLABELLED, np.int8) if self.labels is None else self.labels

    def known_labels(self) -> NDArray[np.int8]:
        return np.maximum(self.answers(), UNLABELLED)

    def drawn(self) -> NDArray[np.bool_]:
        return np.zeros(len(self.ids), bool) if self.weights is None else ~np.isnan(self.weights)

    def groups(self) -> NDArray[np.int64] | None:
        """A number for each row's patient, if any patient has several rows."""
        if self.ids.n_unique() == len(self.ids):
            return None
        return self.ids.rank("dense").to_numpy().astype(np.int64)

    def keys(self) -> pl.DataFrame:
        """What tells the rows apart: the id, and the index date if there is one."""
        dates = self.index_dates()
        return pl.DataFrame([self.ids.alias(self.id_column), *([] if dates is None else [dates])])

    def index_dates(self) -> pl.Series | None:
        if self.index_times is None:
            return None
        times = pl.Series("index_date", self.index_times * 1000).cast(pl.Datetime("ms"))
        return times.dt.to_string("%FT%T" if (self.index_times % 86_400).any() else "%F")


@dataclass
class Cohort:
    """Counts under the file's own codes, before any code map or model has a say."""

    layout: str
    roster: Roster
    codes: list[str]
    counts: sparse.csr_array
    blank_counts: int = 0
    unread_columns: list[str] = field(default_factory=list)
    unread_counts: int = 0  # the cells above zero in those columns
    # The answers of each row that had several, before they were made one.
    reviews: dict[int, list[int]] = field(default_factory=dict)
    # With `count_days`: the days of each row, and the codes of each day.
    days: tuple[sparse.csr_array, sparse.csr_array] | None = None

    def take(self, rows: NDArray[np.integer]) -> "Cohort":
        days = self.days and (self.days[0][rows], self.days[1])
        return replace(self, roster=self.roster.take(rows), counts=self.counts[rows], days=days)

    def project(self, targets: Sequence[Sequence[int]], width: int) -> sparse.csr_array:
        """Add each code's counts to its target columns, which `count_days` counts once a day."""
        columns = np.fromiter(chain.from_iterable(targets), np.int32)
        starts = np.cumsum([0, *map(len, targets)], dtype=np.int32)
        mapping = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(targets), width))
        if self.days is None:
            projected = self.counts @ mapping
        else:
            projected = self.days[0] @ (self.days[1] @ mapping).sign()
        projected.sort_indices()
        return projected
