"""Resolve the anchors that a caller gives as column indices, names, patterns or lists."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from model_core.datatypes import Array, InputError

# A column index, a code name, a pattern such as "I50*", or a list of these to be summed.
AnchorSpec: TypeAlias = "int | np.integer | str | Sequence[AnchorSpec]"


@dataclass(frozen=True)
class Anchor:
    """One anchor: the sum of some columns. The sum is stored in the first of them."""

    columns: tuple[int, ...]
    pattern: str | None = None


def find_anchors(specs: Any, n_codes: int, names: Sequence[str]) -> list[Anchor]:
    """Resolve the anchors. One that is contained in another is dropped, so no code counts twice."""
    if specs is None:
        return []
    if isinstance(specs, str):
        specs = [specs]
    resolved = (_resolve_anchor(spec, n_codes, names) for spec in specs)
    by_columns = {frozenset(anchor.columns): anchor for anchor in resolved}
    anchors = [
        anchor
        for columns, anchor in by_columns.items()
        if not any(columns < other for other in by_columns)
    ]
    columns = [column for anchor in anchors for column in anchor.columns]
    if len(set(columns)) < len(columns):
        raise InputError("a code is part of two anchors")
    return anchors


def sum_columns(anchors: Iterable[Anchor], n_codes: int) -> Array | None:
    """Return the column to which each code's count is added, or None if no codes are summed."""
    sums = np.arange(n_codes)
    for anchor in anchors:
        sums[list(anchor.columns)] = anchor.columns[0]
    return None if (sums == np.arange(n_codes)).all() else sums


def _resolve_anchor(anchor: Any, n_codes: int, names: Sequence[str]) -> Anchor:
    if isinstance(anchor, list | tuple) and anchor:
        parts = (_resolve_anchor(member, n_codes, names).columns for member in anchor)
        return Anchor(tuple(dict.fromkeys(column for part in parts for column in part)))
    if isinstance(anchor, int | np.integer) and 0 <= anchor < n_codes:
        return Anchor((int(anchor),))
    if isinstance(anchor, str) and anchor in names:
        return Anchor((names.index(anchor),))
    if isinstance(anchor, str) and len(anchor) > 1 and anchor.endswith("*"):
        columns = tuple(j for j, name in enumerate(names) if name.startswith(anchor[:-1]))
        if columns:
            return Anchor(columns, anchor)
    alternative = "a column's name" if names else "a name together with a DataFrame or code_names"
    raise InputError(
        f"anchor {anchor!r} is not a column: give an index below {n_codes}, or {alternative}"
    )
