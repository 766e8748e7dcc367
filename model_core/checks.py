"""Turn callers' arrays into the forms that the fit expects, or say what is wrong with them.

Messages name rows and columns, never the values in them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from model_core.records import UNLABELLED, Array, Counts, InputError

MAX_COUNT = 1e15
MAX_COVARIATE = 1e100  # so that its square is finite


def as_floats(values: Any, what: str) -> Array:
    try:
        array = np.asarray(values)
        if array.dtype.kind != "c":
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be an array of real numbers")


def check_counts(
    values: Any, n_codes: int | None = None, names: Sequence[str] | None = None
) -> Counts:
    """A float matrix of whole, non-negative counts; CSR if it came sparse."""
    counts = sparse.csr_array(values, dtype=float) if sparse.issparse(values) else None
    if counts is None:
        counts = as_floats(values, "counts")
    if counts.ndim != 2:
        raise InputError(f"counts must be a matrix of patients × codes, not {counts.ndim}-d")
    if n_codes is not None and counts.shape[1] != n_codes:
        raise InputError(f"counts have {counts.shape[1]} codes, but the model has {n_codes}")
    if isinstance(counts, np.ndarray):
        entries = counts.ravel()
    else:
        if not counts.has_canonical_format:
            counts = counts.copy()
            counts.sum_duplicates()
        entries = counts.data
    for start in range(0, len(entries), 1 << 16):
        part = entries[start : start + (1 << 16)]
        valid = np.minimum(np.abs(np.rint(part)), MAX_COUNT) == part
        if not valid.all():
            raise _bad_count(counts, entries, start + int(valid.argmin()), names)
    return counts


def _bad_count(counts: Any, entries: Array, at: int, names: Sequence[str] | None) -> InputError:
    if isinstance(counts, np.ndarray):
        row, column = divmod(at, counts.shape[1])
    else:
        row, column = int(np.searchsorted(counts.indptr, at, "right")) - 1, counts.indices[at]
    value = entries[at]
    if not np.isfinite(value):
        fault = "NaN or infinite"
    elif value > MAX_COUNT:
        fault = f"above {MAX_COUNT:.0e}"
    else:
        fault = "negative" if value < 0 else "fractional"
    code = repr(names[column]) if names and column < len(names) else f"column {column}"
    return InputError(f"the count in row {row}, {code}, is {fault}; counts are whole numbers ≥ 0")


def check_covariates(values: Any, n_rows: int, n_covariates: int | None = None) -> Array:
    covariates = np.empty((n_rows, 0)) if values is None else as_floats(values, "covariates")
    if covariates.ndim == 1:
        covariates = covariates[:, None]
    if covariates.ndim != 2 or len(covariates) != n_rows:
        raise InputError(f"covariates have shape {covariates.shape}, but there are {n_rows} rows")
    if n_covariates is not None and covariates.shape[1] != n_covariates:
        raise InputError(f"got {covariates.shape[1]} covariates, but the model has {n_covariates}")
    valid = np.abs(covariates) < MAX_COVARIATE
    if not valid.all():
        row, column = np.argwhere(~valid)[0]
        raise InputError(f"covariate {column} in row {row} is NaN, infinite or absurdly large")
    return covariates


def check_labels(values: Any, n_rows: int) -> Array:
    """1, 0 and UNLABELLED, with both classes or neither."""
    labels = np.full(n_rows, np.nan) if values is None else as_floats(values, "labels")
    if labels.shape != (n_rows,):
        raise InputError(f"labels have shape {labels.shape}, but there are {n_rows} rows")
    labels = np.where(np.isnan(labels), UNLABELLED, labels)
    valid = np.isin(labels, (UNLABELLED, 0, 1))
    if not valid.all():
        raise InputError(f"the label in row {valid.argmin()} is not 1, 0, or -1/NaN for unlabelled")
    classes = np.unique(labels[labels != UNLABELLED])
    if len(classes) == 1:
        raise InputError(f"the labels hold one class only: every one is {classes[0]:.0f}")
    return labels.astype(int)


def check_groups(values: Any, n_rows: int) -> Array:
    """A number for each row's patient, in order of first appearance."""
    if values is None:
        return np.arange(n_rows)
    if len(values) != n_rows:
        raise InputError(f"there are {len(values)} groups, but {n_rows} rows")
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(value, len(numbers)) for value in values])


def check_names(names: Sequence[str] | None, count: int, what: str) -> list[str]:
    if names is None:
        return [f"{what} {index}" for index in range(count)]
    if len(names) != count:
        raise InputError(f"there are {len(names)} {what} names, but {count} {what}s")
    return [str(name) for name in names]


def covered_codes(embeddings: Array) -> Array:
    return np.asarray(~np.isnan(embeddings).any(axis=1))
