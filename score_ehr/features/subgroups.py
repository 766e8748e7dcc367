"""Turn columns into the subgroups for which metrics are reported."""

import numpy as np
from numpy.typing import NDArray

from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.features.covariates import MAX_LEVELS, covariate_numbers
from score_ehr.io.cells import Column
from score_ehr.io.read_context import ReadContext
from score_ehr.spelling import fold_column, most_common_spellings

_MAX_NUMERIC_LEVELS = 10


def subgroup_levels(patient_rows: PatientRows, context: ReadContext) -> dict[str, NDArray[np.str_]]:
    """Return each row's level of every subgroup variable that the cohort has."""
    columns = {fold_column(name): column for name, column in patient_rows.covariates.items()}
    as_text = set(map(fold_column, context.options.text_covariates))
    return {
        name: _levels(columns[fold_column(name)], fold_column(name) in as_text)
        for name in context.options.subgroups
        if fold_column(name) in columns
    }


def _levels(column: Column, as_text: bool) -> NDArray[np.str_]:
    """Return each row's level, or "" if blank. A continuous column is cut into tertiles."""
    text, numbers = column.text.set(column.missing(), None), covariate_numbers(column)
    are_numbers = numbers.null_count() == text.null_count() and not as_text
    if are_numbers and numbers.drop_nulls().n_unique() > _MAX_NUMERIC_LEVELS:
        return _tertiles(numbers.to_numpy())
    spellings = most_common_spellings(dict(text.drop_nulls().alias("text").value_counts().rows()))
    if len(set(spellings.values())) > MAX_LEVELS:
        cause = f"it has more than {MAX_LEVELS} different values, too many for subgroups."
        raise column.origin.error(cause, column=column.name)
    return text.replace(spellings).fill_null("").to_numpy().astype(str)


def _tertiles(values: NDArray[np.float64]) -> NDArray[np.str_]:
    # The cut points are rounded, so that they do not reveal any patient's value.
    step = 10 ** np.floor(np.log10(np.nanstd(values) / 5))
    cuts = np.unique(np.round(np.nanquantile(values, [1 / 3, 2 / 3]) / step)) * step
    ends = [f"{cut:.6g}" for cut in cuts]
    middle = [f"over {ends[0]}, up to {ends[1]}"] if len(ends) == 2 else []
    names = np.array([f"{ends[0]} or less", *middle, f"over {ends[-1]}"])
    return np.where(np.isnan(values), "", names[np.searchsorted(cuts + step * 1e-9, values)])
