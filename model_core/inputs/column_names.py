"""Remember a training table's column names, so that later tables can be put in the same order."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from model_core.datatypes import InputError
from model_core.inputs.checks import as_floats

_MAX_LISTED_NAMES = 5


def _column_names(table: Any) -> tuple[str, ...] | None:
    """Return a DataFrame's column names, or None for an array."""
    columns = getattr(table, "columns", None)
    return None if columns is None else tuple(map(str, columns))


def as_row(values: Any) -> Any:
    """Return one patient's values as a table with one row. A pandas Series keeps its names."""
    if hasattr(values, "to_frame") and hasattr(values, "index"):
        return values.to_frame().T
    is_row = values is None or (np.ndim(values) == 2 and np.shape(values)[0] == 1)
    is_several = np.ndim(values) == 2 and np.shape(values)[1] > 1
    return values if is_row or is_several else np.reshape(values, (1, -1))


@dataclass(frozen=True)
class ColumnNames:
    """The column names of the counts or of the covariates.

    Names that came from a training DataFrame are `required`: a later frame must have the same ones.
    Names that the caller passed separately are not.
    """

    table_name: str
    names: tuple[str, ...] | None = None
    required: bool = False

    @classmethod
    def of(cls, table_name: str, table: Any, caller_names: Sequence[str] | None) -> "ColumnNames":
        names = _column_names(table)
        if names is not None and names != _default_names(len(names)):
            return cls(table_name, names, required=True)
        return cls(table_name, names if caller_names is None else tuple(map(str, caller_names)))

    def reorder(self, table: Any) -> Any:
        """Return the table with its columns in the training order."""
        actual = _column_names(table)
        if actual is None and self.required and table is not None:
            self._warn_matched_by_position("have no column names, although the training data did")
        if actual is None or self.names is None or actual == self.names:
            return table
        if sorted(actual) == sorted(self.names) and len(set(actual)) == len(actual):
            position = {name: column for column, name in enumerate(actual)}
            return as_floats(table, self.table_name)[:, [position[name] for name in self.names]]
        if self.required:
            raise InputError(self._describe_mismatch(actual, self.names))
        if actual != _default_names(len(actual)):
            self._warn_matched_by_position("have column names that the model does not know")
        return table

    def _warn_matched_by_position(self, cause: str) -> None:
        message = f"the {self.table_name} {cause}, so they are matched by position"
        warnings.warn(message, UserWarning, stacklevel=6)

    def _describe_mismatch(self, actual: Sequence[str], trained: Sequence[str]) -> str:
        faults = {"missing": set(trained) - set(actual), "unknown": set(actual) - set(trained)}
        descriptions = [
            f"{fault}: {_format_names(names)}" for fault, names in faults.items() if names
        ]
        cause = "; ".join(descriptions) or "a name is repeated, so they cannot be put in order"
        return f"the columns of the {self.table_name} differ from those used in training ({cause})"


def _default_names(count: int) -> tuple[str, ...]:
    """Return the names that pandas gives to the columns of an array."""
    return tuple(map(str, range(count)))


def _format_names(names: set[str]) -> str:
    rest = f" and {len(names) - _MAX_LISTED_NAMES} more" if len(names) > _MAX_LISTED_NAMES else ""
    return ", ".join(map(repr, sorted(names)[:_MAX_LISTED_NAMES])) + rest
