"""Anchors as callers give them: a column, a name, `I50*` for the names that start so, or a list."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from model_core.datatypes import Array, InputError

# A column index, a code name, a pattern such as "I50*", or a list of these to be summed.
AnchorSpec: TypeAlias = "int | np.integer | str | Sequence[AnchorSpec]"


@dataclass(frozen=True)
class Anchor:
    """The sum of some columns. It is counted in the first of them."""

    columns: tuple[int, ...]
    pattern: str | None = None


def find_anchors(given: Any, n_codes: int, names: Sequence[str]) -> list[Anchor]:
    """An anchor that is part of another is left out, so that no code counts twice."""
    listed = [given] if isinstance(given, str) else () if given is None else given
    found = {frozenset(a.columns): a for a in (_find(each, n_codes, names) for each in listed)}
    anchors = [anchor for own, anchor in found.items() if not any(own < other for other in found)]
    columns = [column for anchor in anchors for column in anchor.columns]
    if len(set(columns)) < len(columns):
        raise InputError("a code is part of two anchors")
    return anchors


def sums_of(anchors: Iterable[Anchor], n_codes: int) -> Array | None:
    """The column in which each code is counted; None if each is counted in its own."""
    sums = np.arange(n_codes)
    for anchor in anchors:
        sums[list(anchor.columns)] = anchor.columns[0]
    return None if (sums == np.arange(n_codes)).all() else sums


def _find(anchor: Any, n_codes: int, names: Sequence[str]) -> Anchor:
    if isinstance(anchor, list | tuple) and anchor:
        parts = (_find(each, n_codes, names).columns for each in anchor)
        return Anchor(tuple(dict.fromkeys(column for part in parts for column in part)))
    if isinstance(anchor, int | np.integer) and 0 <= anchor < n_codes:
        return Anchor((int(anchor),))
    if isinstance(anchor, str) and anchor in names:
        return Anchor((names.index(anchor),))
    if isinstance(anchor, str) and len(anchor) > 1 and anchor.endswith("*"):
        columns = tuple(j for j, name in enumerate(names) if name.startswith(anchor[:-1]))
        if columns:
            return Anchor(columns, anchor)
    named = "a column's name" if names else "a name together with a DataFrame or code_names"
    raise InputError(
        f"anchor {anchor!r} is not a column: give an index below {n_codes}, or {named}"
    )
