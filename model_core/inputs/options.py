"""Check the parameters of `Score`, individually and against each other and the cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from model_core.datatypes import Array, InputError
from model_core.inputs.anchors import Anchor
from model_core.inputs.checks import as_floats, check_columns, check_level_names, covered_codes
from model_core.scoring.loadings import Loadings
from model_core.scoring.paper_coefficient_bound import CoefficientBound
from model_core.scoring.posterior_mean_bound import bound_scale
from model_core.scoring.serialisation import MAX_RANK
from model_core.scoring.threshold import Threshold

Method = Literal["guarded", "paper"]
Covariance = Literal["full", "diagonal"]
TargetKind = Literal["f1", "specificity", "sensitivity", "ppv", "value"]


@dataclass(frozen=True)
class _OpenInterval:
    """The numbers of one type that lie strictly between two bounds."""

    number_type: Any  # Integral or Real
    low: float
    high: float = np.inf
    optional: bool = True  # whether None is allowed too

    def __contains__(self, value: Any) -> bool:
        if value is None:
            return self.optional
        return isinstance(value, self.number_type) and bool(self.low < value < self.high)

    def __str__(self) -> str:
        noun = "a whole number" if self.number_type is Integral else "a number"
        lower = f"from {self.low + 1}" if self.number_type is Integral else f"above {self.low}"
        return f"{noun} {lower}" if self.high == np.inf else f"{noun} {lower} and below {self.high}"


_PROPORTION = _OpenInterval(Real, 0, 1)
# The values that each parameter may take. scikit-learn's equivalent is not a public API.
_ALLOWED_VALUES: dict[str, tuple[str | None, ...] | _OpenInterval] = {
    "method": get_args(Method),
    "covariance": (*get_args(Covariance), None),
    "max_em_steps": _OpenInterval(Integral, -1, optional=False),
    "seed": _OpenInterval(Integral, -1, 2**32, optional=False),
    "rank": _OpenInterval(Integral, 0, MAX_RANK + 1),
    "threads": _OpenInterval(Integral, 0),
    "k_m": _OpenInterval(Real, 0),
    "k_b": _OpenInterval(Real, 0),
    "prevalence": _PROPORTION,
    "threshold": _PROPORTION,
    "target_ppv": _PROPORTION,
    "target_sensitivity": _PROPORTION,
    "target_specificity": _PROPORTION,
}
_EXCLUSIVE_TARGETS: dict[str, TargetKind] = {
    "threshold": "value",
    "target_ppv": "ppv",
    "target_sensitivity": "sensitivity",
}


@dataclass(frozen=True)
class ThresholdTarget:
    """The criterion for choosing the threshold.

    `fixed` is the threshold itself, once it is known. The report includes `specificity` for every
    kind of target.
    """

    kind: TargetKind = "f1"
    value: float = 1.0
    specificity: float = 0.95
    fixed: Threshold | None = None


@dataclass(frozen=True)
class FitOptions:
    """The checked parameters of `Score`.

    A field with the name of a parameter receives its value, unless `check_options` converts it.
    """

    method: Method
    basis: Array | None
    embeddings: Array | None
    anchors: tuple[int, ...]  # the column that holds each anchor's total
    anchor_columns: tuple[int, ...]  # the columns of all codes that belong to an anchor
    anchor_codes: tuple[tuple[str, ...], ...]  # the names of each anchor's codes
    value_columns: tuple[int, ...]
    graded_anchors: tuple[int, ...]
    rank: int | None
    max_em_steps: int
    diagonal: bool
    k_m: float | None
    k_b: float | None
    cross_validate: bool
    seed: int
    threads: int | None
    pooling: bool
    prevalence: float | None
    target: ThresholdTarget
    levels: tuple[str, ...]  # empty for a binary phenotype

    @property
    def n_levels(self) -> int:
        return max(len(self.levels), 2)

    def loadings(self, rows: Array, offset: Array, pools: Array | None = None) -> Loadings:
        unbounded = Loadings(rows, offset, self.diagonal, None, pools)
        if (self.k_m or self.k_b) and len(offset) <= unbounded.rank:
            raise InputError("k_m and k_b need more codes than the rank: they scale with √log(p/q)")
        if self.k_m is None:
            return unbounded
        return replace(unbounded, mean_bound=self.k_m * bound_scale(unbounded.basis))

    def coefficient_bound(self, basis: Array, design: Array) -> CoefficientBound | None:
        return None if self.k_b is None else CoefficientBound(self.k_b, basis, design)


def check_options(
    parameters: Mapping[str, Any], anchors: Sequence[Anchor], code_names: Sequence[str]
) -> FitOptions:
    """Check the parameters of `Score`, and fill in the defaults that depend on the method."""
    for name, allowed in _ALLOWED_VALUES.items():
        _check_value(name, parameters[name], allowed)
    _check_combinations(parameters, len(anchors))
    is_paper = parameters["method"] == "paper"
    covariance, cross_validate = parameters["covariance"], parameters["cross_validate"]
    levels = check_level_names(parameters["levels"])
    if is_paper and len(levels) > 2:
        raise InputError("the paper method is for binary labels. For `levels`, use guarded")
    converted = {
        "levels": levels,
        "basis": _check_basis(parameters["basis"], len(code_names)),
        "embeddings": _check_embeddings(parameters["embeddings"], len(code_names)),
        "anchors": tuple(anchor.columns[0] for anchor in anchors),
        "anchor_columns": tuple(column for anchor in anchors for column in anchor.columns),
        "anchor_codes": tuple(tuple(code_names[j] for j in anchor.columns) for anchor in anchors),
        **{
            name: check_columns(parameters[name], len(code_names), name)
            for name in ("value_columns", "graded_anchors")
        },
        "diagonal": is_paper if covariance is None else covariance == "diagonal",
        "cross_validate": not is_paper if cross_validate is None else cross_validate,
        "prevalence": check_proportion(parameters["prevalence"], "prevalence"),
        "target": check_target(parameters),
    }
    values = {**parameters, **converted}
    return FitOptions(**{field.name: values[field.name] for field in fields(FitOptions)})


def check_proportion(value: float | None, name: str) -> float | None:
    """Return an optional proportion as a float. It must be strictly between 0 and 1."""
    _check_value(name, value, _PROPORTION)
    return None if value is None else float(value)


def check_target(parameters: Mapping[str, Any]) -> ThresholdTarget:
    """Return the target that `threshold` or a `target_` parameter sets, or else the highest F1.

    `target_specificity` decides the threshold only if none of the other three is set.
    """
    targets = [
        ThresholdTarget(kind, value)
        for name, kind in _EXCLUSIVE_TARGETS.items()
        if (value := check_proportion(parameters[name], name)) is not None
    ]
    if len(targets) > 1:
        raise InputError(f"give only one of {', '.join(_EXCLUSIVE_TARGETS)}")
    specificity = check_proportion(parameters["target_specificity"], "target_specificity")
    if specificity is None:
        return targets[0] if targets else ThresholdTarget()
    target = targets[0] if targets else ThresholdTarget("specificity", specificity)
    return replace(target, specificity=specificity)


def _check_value(name: str, value: Any, allowed: tuple[str | None, ...] | _OpenInterval) -> None:
    if value not in allowed:
        expected = " or ".join(map(repr, allowed)) if isinstance(allowed, tuple) else allowed
        raise InputError(f"{name} must be {expected}, not {value!r}")


def _check_combinations(parameters: Mapping[str, Any], n_anchors: int) -> None:
    rank = parameters["rank"]
    if parameters["method"] == "paper" and rank and n_anchors > rank:
        raise InputError(
            f"the paper method needs one dimension for each anchor, so {n_anchors} anchors do not "
            f"fit in rank {rank}"
        )
    if n_anchors > max(rank or 0, MAX_RANK // 2):
        raise InputError(f"{n_anchors} anchors are more than the limit of {MAX_RANK // 2}")
    if parameters["basis"] is not None:
        conflicts = [name for name in ("embeddings", "rank") if parameters[name] is not None]
        if n_anchors:
            conflicts.append("anchors")
        if conflicts:
            raise InputError(f"basis is used as V without changes, so leave out {conflicts[0]}")


def _check_matrix(values: Any, name: str, n_codes: int) -> Array:
    matrix = as_floats(values, name)
    if matrix.ndim != 2 or len(matrix) != n_codes or not matrix.shape[1]:
        raise InputError(f"{name} must have a row for each of {n_codes} codes, not {matrix.shape}")
    return np.array(matrix, order="C")


def _check_basis(values: Any, n_codes: int) -> Array | None:
    if values is None:
        return None
    basis = _check_matrix(values, "basis", n_codes)
    if not np.isfinite(basis).all():
        raise InputError("basis contains NaN or infinite values")
    if basis.shape[1] > MAX_RANK:
        raise InputError(f"basis has more than {MAX_RANK} columns")
    if np.linalg.matrix_rank(basis) < basis.shape[1]:
        raise InputError("the columns of basis are linearly dependent")
    return basis


def _check_embeddings(values: Any, n_codes: int) -> Array | None:
    if values is None:
        return None
    embeddings = _check_matrix(values, "embeddings", n_codes)
    if np.isinf(embeddings).any():
        raise InputError("embeddings contain infinite values")
    if not embeddings[covered_codes(embeddings)].any():
        raise InputError("the embeddings cover none of the codes")
    return embeddings
