"""Limit a phenotype to the patients who can have it, such as women or adults."""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from model_core.diagnostics import Diagnostic
from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.features.covariates import Covariate
from score_ehr.spelling import fold_column

_CONDITION = re.compile(r"(?P<name>.+?)\s*(?P<operator>[<>!=]=|[<>=])\s*(?P<value>[^<>=]+)")
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_SEX_NAMES = ("sex", "gender", "female", "male")


@dataclass(frozen=True)
class _Condition:
    covariate: Covariate
    columns: slice  # of the encoded covariates
    operator: str
    encoded: list[float]

    def is_met(self, covariates: NDArray[np.float64]) -> NDArray[np.bool_]:
        """A patient whose covariate is missing may meet the condition, and so is not excluded."""
        values, means = covariates[:, self.columns], self.covariate.means
        is_missing = (values == means).all(axis=1) & (self.covariate.decode(means) is None)
        if self.covariate.levels:
            is_met = (values == self.encoded).all(axis=1) == (self.operator != "!=")
        else:  # rounded, because a logarithm may differ in its last digit
            is_met = _OPERATORS[self.operator](values[:, 0].round(9), np.round(self.encoded[0], 9))
        return np.asarray(is_met | is_missing)


class Restriction:
    """The conditions of the option `restrict`, which a patient must all meet."""

    def __init__(self, entries: Sequence[str], covariates: Sequence[Covariate]) -> None:
        self.description = " and ".join(entries)
        self._conditions = [_parse(entry, covariates) for entry in entries]

    def __bool__(self) -> bool:
        return bool(self._conditions)

    def eligible(self, covariates: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Return whether each row of encoded covariates meets the conditions."""
        is_eligible = np.ones(len(covariates), bool)
        for condition in self._conditions:
            is_eligible &= condition.is_met(covariates)
        return is_eligible


def _parse(entry: str, covariates: Sequence[Covariate]) -> _Condition:
    def error(cause: str) -> CohortError:
        return CohortError(f"The restriction {quote(entry)} {cause}", "config.restrict")

    text = f"sex={entry}" if fold_column(entry) in ("female", "male") else entry.strip()
    if not (parts := _CONDITION.fullmatch(text)):
        raise error("must compare a covariate with a value, as in sex=female or age>=18.")
    names = [fold_column(covariate.name) for covariate in covariates]
    wanted = fold_column(parts["name"])
    candidates = [wanted, *(_SEX_NAMES if wanted in ("sex", "gender") else ())]
    if (position := next((names.index(c) for c in candidates if c in names), None)) is None:
        listed = format_examples((covariate.name for covariate in covariates), 20)
        raise error(f"must use one of the `covariates`, which are: {listed}.")
    covariate, problems = covariates[position], list[Diagnostic]()
    try:
        encoded = covariate.encode_value(parts["value"].strip(), problems)
    except CohortError as cause:
        raise error(f"cannot be used. {cause.message}") from None
    if covariate.levels and (problems or parts["operator"][0] in "<>"):
        raise error(f"must use = or != with one of: {format_examples(covariate.levels, 20)}.")
    start = sum(len(earlier.means) for earlier in covariates[:position])
    return _Condition(covariate, slice(start, start + len(encoded)), parts["operator"], encoded)
