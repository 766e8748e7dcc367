"""The arguments of `Score`, checked against each other and the cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from model_core.datatypes import Array, InputError
from model_core.inputs.anchors import Anchor
from model_core.inputs.checks import as_floats, covered_codes
from model_core.scoring.coefficient_bound import CoefficientBound
from model_core.scoring.loadings import Loadings
from model_core.scoring.mean_bound import bound_scale
from model_core.scoring.serialisation import MAX_RANK
from model_core.scoring.threshold import Threshold

Method = Literal["guarded", "paper"]
Covariance = Literal["full", "diagonal"]
TargetKind = Literal["f1", "specificity", "sensitivity", "ppv", "value"]
_TARGETS: dict[str, TargetKind] = {
    "threshold": "value",
    "target_ppv": "ppv",
    "target_sensitivity": "sensitivity",
}


@dataclass(frozen=True)
class ThresholdTarget:
    """What the threshold is chosen for, and the `threshold` itself once it is `fixed`.

    The report repeats `specificity` whatever the kind.
    """

    kind: TargetKind = "f1"
    value: float = 1.0
    specificity: float = 0.95
    fixed: Threshold | None = None


@dataclass(frozen=True)
class FitOptions:
    """The checked arguments of `Score`."""

    method: Method
    basis: Array | None
    embeddings: Array | None
    anchors: tuple[int, ...]
    anchor_columns: tuple[int, ...]  # of all the codes that the anchors add up
    anchor_codes: tuple[tuple[str, ...], ...]  # the names of the codes that each anchor adds up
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

    def loadings(self, rows: Array, offset: Array, pools: Array | None = None) -> Loadings:
        free = Loadings(rows, offset, self.diagonal, None, pools)
        if (self.k_m or self.k_b) and len(offset) <= free.rank:
            raise InputError("k_m and k_b scale with √log(p/q), so need more codes than the rank")
        if self.k_m is None:
            return free
        return replace(free, mean_bound=self.k_m * bound_scale(free.basis))

    def coefficient_bound(self, basis: Array, design: Array) -> CoefficientBound | None:
        return None if self.k_b is None else CoefficientBound(self.k_b, basis, design)


def check_options(
    given: Mapping[str, Any], found: Sequence[Anchor], names: Sequence[str]
) -> FitOptions:
    """`found` are the anchors, and `names` those of all the codes."""
    n_codes = len(names)
    if given["method"] not in ("guarded", "paper"):
        raise InputError(f"method must be 'guarded' or 'paper', not {given['method']!r}")
    if given["covariance"] not in (None, "full", "diagonal"):
        raise InputError(f"covariance must be 'full' or 'diagonal', not {given['covariance']!r}")
    _check_number(given, "max_em_steps", Integral, -1, np.inf)
    _check_number(given, "seed", Integral, -1, 2**32)
    for name, kind, high in (
        ("rank", Integral, MAX_RANK + 1),
        ("threads", Integral, np.inf),
        ("k_m", Real, np.inf),
        ("k_b", Real, np.inf),
    ):
        if given[name] is not None:
            _check_number(given, name, kind, 0, high)

    anchors, rank = tuple(anchor.columns[0] for anchor in found), given["rank"]
    paper = given["method"] == "paper"
    if paper and rank and len(anchors) > rank:  # each anchor is a column of its V
        raise InputError(f"{len(anchors)} anchors are more than rank {rank} holds")
    if len(anchors) > max(rank or 0, MAX_RANK // 2):
        raise InputError(f"{len(anchors)} anchors are more than the limit of {MAX_RANK // 2}")
    if given["basis"] is not None:
        clashes = [name for name in ("embeddings", "rank") if given[name] is not None]
        if clashes or anchors:
            raise InputError(f"basis is V itself, so leave out {[*clashes, 'anchors'][0]}")
    return FitOptions(
        method=given["method"],
        basis=_check_basis(given["basis"], n_codes),
        embeddings=_check_embeddings(given["embeddings"], n_codes),
        anchors=anchors,
        anchor_columns=tuple(column for anchor in found for column in anchor.columns),
        anchor_codes=tuple(tuple(names[j] for j in anchor.columns) for anchor in found),
        rank=given["rank"],
        max_em_steps=given["max_em_steps"],
        diagonal=paper if given["covariance"] is None else given["covariance"] == "diagonal",
        k_m=given["k_m"],
        k_b=given["k_b"],
        cross_validate=not paper if given["cross_validate"] is None else given["cross_validate"],
        seed=given["seed"],
        threads=given["threads"],
        pooling=bool(given["pooling"]),
        prevalence=check_share(given["prevalence"], "prevalence"),
        target=check_target(given),
    )


def check_share(value: Any, name: str) -> float | None:
    if value is None:
        return None
    _check_number({name: value}, name, Real, 0, 1)
    return float(value)


def check_target(given: Mapping[str, Any]) -> ThresholdTarget:
    """From `threshold`, `target_ppv` or `target_sensitivity`; or else `target_specificity`.

    With none of them, the target is the highest F1.
    """
    targets = [
        ThresholdTarget(kind, value)
        for name, kind in _TARGETS.items()
        if (value := check_share(given[name], name)) is not None
    ]
    if len(targets) > 1:
        raise InputError(f"give only one of {', '.join(_TARGETS)}")
    specificity = check_share(given["target_specificity"], "target_specificity")
    if specificity is None:
        return targets[0] if targets else ThresholdTarget()
    target = targets[0] if targets else ThresholdTarget("specificity", specificity)
    return replace(target, specificity=specificity)


def _check_number(given: Mapping[str, Any], name: str, kind: type, low: float, high: float) -> None:
    value = given[name]
    if not (isinstance(value, kind) and low < given[name] < high):
        wanted = f"a whole number from {low + 1}" if kind is Integral else f"a number above {low}"
        limit = f" and below {high}" if high < np.inf else ""
        raise InputError(f"{name} must be {wanted}{limit}, not {value!r}")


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
        raise InputError("basis holds NaN or infinite values")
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
        raise InputError("embeddings hold infinite values")
    if not embeddings[covered_codes(embeddings)].any():
        raise InputError("the embeddings cover none of the codes")
    return embeddings
