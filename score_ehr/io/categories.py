"""Work on each distinct text once, however many rows and batches repeat it.

A Polars Categorical type numbers the texts that are cast to it, and keeps those numbers from one
batch to the next. So each cell is hashed once, and later steps only index arrays.
"""

from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

_UNSEEN = np.iinfo(np.int32).min


class Categories:
    """Casts batches of text to one Categorical type, which no other reader shares."""

    def __init__(self) -> None:
        # Polars forgets the numbers when no series has the type.
        self._empty = pl.Series(dtype=pl.Categorical(pl.Categories.random()))

    def cast(self, text: pl.Series) -> pl.Series:
        return text.cast(pl.String).cast(self._empty.dtype)


def category_numbers(categorical: pl.Series) -> NDArray[np.uint32]:
    """Return each cell's number in its Categorical type, counting from 1, and 0 for a null."""
    numbers = categorical.to_physical()
    if numbers.has_nulls():
        return (numbers + 1).fill_null(0).to_numpy()
    return numbers.to_numpy() + np.uint32(1)


class CategoryCache:
    """Remembers an integer for each category. A batch of another Categorical type empties it."""

    def __init__(self) -> None:
        self._empty = pl.Series()
        self._values = np.empty(0, np.int32)

    def get(
        self, categorical: pl.Series, compute: Callable[[NDArray[np.intp]], ArrayLike]
    ) -> NDArray[np.int32]:
        """Return the integer of each cell's category.

        If some categories are new, `compute` is given the first position of each, in order.
        """
        if categorical.dtype != self._empty.dtype:
            self._empty, self._values = categorical.clear(), np.empty(0, np.int32)
        numbers = category_numbers(categorical)
        if (size := int(numbers.max(initial=0)) + 1) > len(self._values):
            self._values = np.pad(self._values, (0, size), constant_values=_UNSEEN)
        values = self._values.take(numbers)
        is_unseen = values == _UNSEEN
        if not is_unseen.any():
            return values
        is_unseen[1:] &= numbers[1:] != numbers[:-1]  # in a sorted file, this leaves few cells
        unseen = np.flatnonzero(is_unseen)
        new_numbers = numbers[unseen]
        # Until its integer is known, a category's place holds its first position, made negative.
        marks = (-1 - unseen).astype(np.int32)
        np.maximum.at(self._values, new_numbers, marks)
        first = unseen[self._values.take(new_numbers) == marks]
        self._values[numbers[first]] = compute(first)
        return self._values.take(numbers)


class Numbering:
    """Numbers ids or codes in order of first appearance. A null gets -1."""

    def __init__(self) -> None:
        self._categories = Categories()
        self._own_numbers, self._given_numbers = CategoryCache(), CategoryCache()
        self._names = [pl.Series(dtype=pl.String)]
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def names(self) -> pl.Series:
        self._names = [pl.concat(self._names, rechunk=True)]
        return self._names[0]

    def encode(self, names: pl.Series) -> NDArray[np.int32]:
        """The names are text, or Categorical, which is faster if they repeat."""
        if isinstance(names.dtype, pl.Categorical):
            return self._given_numbers.get(names, lambda new: self.encode(_text_at(names, new)))
        own = self._categories.cast(names)
        return self._own_numbers.get(own, lambda new: self._append(_text_at(own, new)))

    def _append(self, new_names: pl.Series) -> NDArray[np.int64]:
        is_named = new_names.is_not_null().to_numpy()
        numbers = np.where(is_named, self._size + np.cumsum(is_named) - 1, -1)
        self._names.append(new_names.drop_nulls().alias(""))
        self._size += len(self._names[-1])
        return numbers


def _text_at(categorical: pl.Series, positions: NDArray[np.intp]) -> pl.Series:
    return categorical[positions].cast(pl.String)
