"""Check a caller's arrays, and convert them to the types that the fit expects.

Error messages name rows and columns but never their values, which are patient data. Some include
the standard phrase that scikit-learn's estimator checks look for.
"""

from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
from scipy import sparse

from model_core.datatypes import MAX_LEVELS, UNLABELLED, Array, CohortArrays, Counts, InputError

MAX_COUNT = 1e15
MAX_COVARIATE = 1e100  # so that its square is finite
CONTROL_AND_CASE = np.array([0, 1])
_ROUTING_ADVICE = (
    ". scikit-learn passes them on only with enable_metadata_routing, and never to its own "
    "scorers: use model_core.auc_scorer"
)


class _NonNumericError(InputError, TypeError):
    """Also a `TypeError`, which scikit-learn expects for non-numeric input."""


def as_floats(values: Any, what: str) -> Array:
    try:
        array = np.asarray(values)
        if array.dtype.kind != "c":
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        cause = f"the {what} argument must be free of strings and objects: real numbers only"
        raise _NonNumericError(cause) from None
    raise InputError(f"{what} must be an array of real numbers. Complex data not supported")


def check_counts(
    values: Any,
    n_codes: int | None = None,
    names: Sequence[str] | None = None,
    value_columns: Sequence[int] = (),
) -> Counts:
    """Return non-negative counts as a float matrix, in CSR format if they were sparse.

    They must be whole numbers, except in `value_columns`.
    """
    counts = sparse.csr_array(values, dtype=float) if sparse.issparse(values) else None
    if counts is None:
        counts = as_floats(values, "counts")
    if counts.ndim != 2:
        raise InputError(
            f"counts must be a matrix of patients × codes, not {counts.ndim}-d. Reshape your data"
        )
    if not counts.shape[1]:
        raise InputError(
            f"counts have 0 feature(s) (shape={counts.shape}) while a minimum of 1 is required."
        )
    if n_codes is not None and counts.shape[1] != n_codes:
        raise InputError(
            f"counts have {counts.shape[1]} codes, but the model has {n_codes} (X has "
            f"{counts.shape[1]} features, but Score is expecting {n_codes} features as input)"
        )
    if isinstance(counts, np.ndarray):
        entries = counts.ravel()
    else:
        if not counts.has_canonical_format:
            counts = counts.copy()
            counts.sum_duplicates()
        entries = counts.data
    value_columns = check_columns(value_columns, counts.shape[1], "value_columns")
    for start in range(0, len(entries), 1 << 16):
        chunk = entries[start : start + (1 << 16)]
        valid = np.minimum(np.abs(np.rint(chunk)), MAX_COUNT) == chunk
        if value_columns:
            places = np.arange(start, start + len(chunk))
            columns = (
                places % counts.shape[1]
                if isinstance(counts, np.ndarray)
                else counts.indices[places]
            )
            valid |= np.isin(columns, value_columns) & (chunk >= 0) & (chunk <= MAX_COUNT)
        if not valid.all():
            raise _invalid_count_error(counts, entries, start + int(valid.argmin()), names)
    return counts


def check_columns(columns: Any, n_codes: int, name: str) -> tuple[int, ...]:
    if not np.iterable(columns) or not all(
        isinstance(j, int | np.integer) and 0 <= j < n_codes for j in columns
    ):
        raise InputError(f"{name} must be a list of column indices below {n_codes}")
    return tuple(dict.fromkeys(map(int, columns)))


def _invalid_count_error(
    counts: Any, entries: Array, position: int, names: Sequence[str] | None
) -> InputError:
    if isinstance(counts, np.ndarray):
        row, column = divmod(position, counts.shape[1])
    else:
        row, column = (
            int(np.searchsorted(counts.indptr, position, "right")) - 1,
            counts.indices[position],
        )
    value = entries[position]
    if not np.isfinite(value):
        fault = "NaN or infinite"
    elif value > MAX_COUNT:
        fault = f"above {MAX_COUNT:.0e}"
    else:
        fault = "negative" if value < 0 else "fractional"
    code = repr(names[column]) if names and column < len(names) else f"column {column}"
    rule = "Negative values in data cannot be counts" if value < 0 else "Counts are whole numbers"
    return InputError(f"the count in row {row}, {code}, is {fault}. {rule}")


def check_covariates(values: Any, n_rows: int, n_covariates: int | None = None) -> Array:
    covariates = np.empty((n_rows, 0)) if values is None else as_floats(values, "covariates")
    if covariates.ndim == 1:
        covariates = covariates[:, None]
    if covariates.ndim != 2 or len(covariates) != n_rows:
        raise InputError(f"covariates have shape {covariates.shape}, but there are {n_rows} rows")
    if n_covariates is not None and covariates.shape[1] != n_covariates:
        cause = f"got {covariates.shape[1]} covariates, but the model has {n_covariates}"
        if values is None:
            cause += _ROUTING_ADVICE
        raise InputError(cause)
    valid = np.abs(covariates) < MAX_COVARIATE
    if not valid.all():
        row, column = np.argwhere(~valid)[0]
        raise InputError(f"covariate {column} in row {row} is NaN, infinite or too large")
    return covariates


def find_classes(values: Any) -> Array:
    """Return the labels of a control and of a case.

    They are 0 and 1 unless the labels take two other values. The one that sorts last is then the
    case.
    """
    distinct = np.unique(_label_vector(values)[~_is_unlabelled(values)])
    are_custom = len(distinct) == 2 and distinct.tolist() != [0, 1]
    are_whole = distinct.dtype.kind != "f" or np.array_equal(distinct, np.rint(distinct))
    return distinct if are_custom and are_whole else CONTROL_AND_CASE.copy()


def check_labels(values: Any, n_rows: int, classes: Array = CONTROL_AND_CASE) -> Array:
    """Return the labels as 1, 0 and `UNLABELLED`."""
    if values is None:
        return np.full(n_rows, UNLABELLED)
    raw_labels, unlabelled = _label_rows(values, n_rows)
    labels = np.where(unlabelled, UNLABELLED, raw_labels == classes[1])
    valid = (labels != 0) | (raw_labels == classes[0])
    if not valid.all():
        raise InputError(
            f"the label in row {valid.argmin()} is not {classes[1]}, {classes[0]}, or -1/NaN for "
            "unlabelled. Only binary classification is supported, not a continuous outcome. For "
            "ordered grades, set `levels`"
        )
    return labels


def check_level_names(names: Any) -> tuple[str, ...]:
    """Return the names of a graded phenotype's levels, or no names for a binary one."""
    if names is None:
        return ()
    is_list = np.iterable(names) and not isinstance(names, str | Set)  # a set has no order
    levels = tuple(names) if is_list else (None,)
    if not all(isinstance(name, str) and name for name in levels):
        raise InputError("levels must be a list of names, as text, with the lowest level first")
    if len(levels) == 1 or len(levels) > MAX_LEVELS or len(set(levels)) < len(levels):
        raise InputError(f"levels must be from 2 to {MAX_LEVELS} different names")
    return tuple(map(str, levels))


def check_levels(values: Any, n_rows: int, n_levels: int) -> Array:
    """Return each row's level, counted from 0, or `UNLABELLED`."""
    if values is None:
        return np.full(n_rows, UNLABELLED)
    raw_levels, unlabelled = _label_rows(values, n_rows)
    valid = unlabelled | np.isin(raw_levels, np.arange(n_levels))
    if not valid.all():
        raise InputError(
            f"the label in row {valid.argmin()} is not the number of a level, from 0 to "
            f"{n_levels - 1}, or -1/NaN for unlabelled"
        )
    levels = np.full(n_rows, UNLABELLED)
    levels[~unlabelled] = raw_levels[~unlabelled]
    return levels


def class_numbers(values: Any, n_rows: int, classes: Array) -> Array:
    """Return the position of each label among a fitted model's `classes`, or `UNLABELLED`."""
    if len(classes) > 2:
        return check_levels(values, n_rows, len(classes))
    return check_labels(values, n_rows, classes)


def require_both_classes(cohort: CohortArrays) -> None:
    classes = np.unique(cohort.labels[cohort.labelled])
    if len(classes) != 1:
        return
    every_label = str(classes[0])
    if cohort.graded_labels is not None:
        every_label = "above the lowest level" if classes[0] else "the lowest level"
    raise InputError(f"the labels have one class only: every one is {every_label}")


def _label_rows(values: Any, n_rows: int) -> tuple[Array, Array]:
    """Return a label for each row, and whether it is missing."""
    labels = _label_vector(values)
    if labels.shape != (n_rows,):
        raise InputError(f"labels have shape {labels.shape}, but there are {n_rows} rows")
    return labels, _is_unlabelled(values)


def _label_vector(values: Any) -> Array:
    """Return the labels as numbers if possible, or else as text. Missing values become NaN."""
    array = np.asarray(values)
    if array.dtype.kind in "iuf":
        return array
    if hasattr(values, "isna"):  # pandas.NA cannot be converted to a float.
        array = np.where(values.isna(), np.nan, array.astype(object))
    try:
        return array.astype(float)
    except (TypeError, ValueError):
        return array.astype(str)


def _is_unlabelled(values: Any) -> Array:
    labels = _label_vector(values)
    if labels.dtype.kind == "U":
        return np.isin(labels, ["-1", "nan", "None", ""])
    return np.asarray(np.isnan(labels) | (labels == UNLABELLED))


def check_groups(values: Any, n_rows: int) -> Array:
    """Return each row's patient number. Patients are numbered in order of first appearance."""
    if values is None:
        return np.arange(n_rows)
    if len(values) != n_rows:
        raise InputError(f"there are {len(values)} groups, but {n_rows} rows")
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(value, len(numbers)) for value in values])


def check_design(weights: Any, strata: Any, n_rows: int) -> tuple[Array | None, Array | None]:
    """Return each row's sampling weight and stratum number, or NaN and -1 if it was not drawn."""
    row_weights = (
        np.full(n_rows, np.nan) if weights is None else as_floats(weights, "sampling_weight")
    )
    if row_weights.shape != (n_rows,):
        raise InputError(
            f"sampling_weight has shape {row_weights.shape}, but there are {n_rows} rows"
        )
    drawn = ~np.isnan(row_weights)
    if not drawn.any():
        if weights is None and strata is not None:
            raise InputError("sampling_stratum needs sampling_weight")
        return None, None
    if (invalid := drawn & ~((row_weights > 0) & (row_weights < MAX_COUNT))).any():
        raise InputError(f"the sampling weight in row {invalid.argmax()} is not a positive number")
    names = (
        np.zeros(n_rows) if strata is None else category_names(strata, n_rows, "sampling_stratum")
    )
    return row_weights, np.where(drawn, np.unique(names, return_inverse=True)[1], -1)


def check_subgroups(tables: Any, n_rows: int) -> dict[str, Array]:
    """Return each subgroup's categories, from a DataFrame or a mapping of names to columns."""
    if tables is None:
        return {}
    if not hasattr(tables, "columns") and not isinstance(tables, Mapping):
        raise InputError("subgroups must be a DataFrame, or a mapping of names to columns")
    names = getattr(tables, "columns", tables)
    return {str(name): category_names(tables[name], n_rows, f"subgroup {name!r}") for name in names}


def category_names(values: Any, n_rows: int, what: str) -> Array:
    """Return the values as text, with "" for a missing value."""
    names = np.asarray(values).astype(str)
    if names.shape != (n_rows,):
        raise InputError(f"{what} has shape {names.shape}, but there are {n_rows} rows")
    return np.where(np.isin(names, ["nan", "None", "<NA>"]), "", names)


def check_gamma(values: Any) -> Array:
    gamma = as_floats(values, "gamma")
    if gamma.ndim != 1 or not ((gamma >= 0) & (gamma <= 1)).all():
        raise InputError("gamma must be a vector of probabilities")
    return gamma


def check_cohort(
    X: Any,
    y: Any,
    covariates: Any,
    *,
    classes: Array = CONTROL_AND_CASE,
    n_levels: int = 0,
    groups: Any = None,
    code_names: Sequence[str] | None = None,
    covariate_names: Sequence[str] | None = None,
    sampling_weight: Any = None,
    sampling_stratum: Any = None,
    subgroups: Any = None,
    value_columns: Sequence[int] = (),
) -> CohortArrays:
    counts = check_counts(X, names=code_names, value_columns=value_columns)
    n_rows, n_codes = counts.shape
    covariates = check_covariates(covariates, n_rows)
    levels = check_levels(y, n_rows, n_levels) if n_levels else None
    return CohortArrays(
        counts,
        covariates,
        check_labels(y, n_rows, classes) if levels is None else np.minimum(levels, 1),
        check_groups(groups, n_rows),
        check_names(code_names, n_codes, "code"),
        check_names(covariate_names, covariates.shape[1], "covariate"),
        *check_design(sampling_weight, sampling_stratum, n_rows),
        check_subgroups(subgroups, n_rows),
        graded_labels=levels,
    )


def check_names(names: Sequence[str] | None, count: int, what: str) -> list[str]:
    if names is None:
        return [f"{what} {index}" for index in range(count)]
    if len(names) != count:
        raise InputError(f"there are {len(names)} {what} names, but {count} {what}s")
    return [str(name) for name in names]


def covered_codes(embeddings: Array) -> Array:
    """Return whether each code has an embedding."""
    return np.asarray(~np.isnan(embeddings).any(axis=1))
