"""The names of a table's columns, remembered so that later tables can be put in the same order."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from model_core.datatypes import InputError
from model_core.inputs.checks import as_floats

_LISTED = 5


def names_of(table: Any) -> tuple[str, ...] | None:
    """Those of a DataFrame; None for an array."""
    columns = getattr(table, "columns", None)
    return None if columns is None else tuple(map(str, columns))


def as_row(values: Any) -> Any:
    """One patient's values as a table of one row. A pandas Series keeps its names."""
    if hasattr(values, "to_frame") and hasattr(values, "index"):
        return values.to_frame().T
    is_row = values is None or (np.ndim(values) == 2 and np.shape(values)[0] == 1)
    is_several = np.ndim(values) == 2 and np.shape(values)[1] > 1
    return values if is_row or is_several else np.reshape(values, (1, -1))


@dataclass(frozen=True)
class ColumnNames:
    """`binding` names came with the training table. Others are only what the caller called them."""

    what: str
    names: tuple[str, ...] | None = None
    binding: bool = False

    @classmethod
    def of(cls, what: str, table: Any, called: Sequence[str] | None) -> "ColumnNames":
        names = names_of(table)
        if names is not None and names != _numbered(len(names)):
            return cls(what, names, binding=True)
        return cls(what, names if called is None else tuple(map(str, called)))

    def in_order(self, table: Any) -> Any:
        """The table with its columns as they were in training."""
        given = names_of(table)
        if given is None and self.binding and table is not None:
            self._warn_of_position("have no column names, though they had in training")
        if given is None or self.names is None or given == self.names:
            return table
        if sorted(given) == sorted(self.names) and len(set(given)) == len(given):
            position = {name: column for column, name in enumerate(given)}
            return as_floats(table, self.what)[:, [position[name] for name in self.names]]
        if self.binding:
            raise InputError(self._difference(given, self.names))
        if given != _numbered(len(given)):
            self._warn_of_position("have column names that the model does not know")
        return table

    def _warn_of_position(self, cause: str) -> None:
        message = f"the {self.what} {cause}, so they are taken in the order given"
        warnings.warn(message, UserWarning, stacklevel=6)

    def _difference(self, given: Sequence[str], trained: Sequence[str]) -> str:
        faults = {"missing": set(trained) - set(given), "unknown": set(given) - set(trained)}
        listed = [f"{fault}: {_some(names)}" for fault, names in faults.items() if names]
        cause = "; ".join(listed) or "a name is repeated, so they cannot be put in order"
        return f"the columns of the {self.what} are not those of training ({cause})"


def _numbered(count: int) -> tuple[str, ...]:
    """What pandas calls the columns of an array."""
    return tuple(map(str, range(count)))


def _some(names: set[str]) -> str:
    rest = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(map(repr, sorted(names)[:_LISTED])) + rest
