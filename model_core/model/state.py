"""A model as plain arrays and JSON values, and the checks on the way back in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from model_core.columns import Columns
from model_core.counts import TRANSFORMS
from model_core.model.fitted import CovariateScale, Model
from model_core.model.gva import Loadings
from model_core.records import Array, InputError, Theta

MAX_RANK = 200
_SCALE_FIELDS = ("mean", "sd", "low", "high")


def export_model(model: Model) -> tuple[dict[str, Array], dict[str, Any]]:
    arrays = {
        "basis": model.loadings.basis,
        "offset": model.loadings.offset,
        **vars(model.theta),
        **{f"covariate_{name}": getattr(model.scale, name) for name in _SCALE_FIELDS},
    }
    return arrays, {
        "diagonal": model.loadings.diagonal,
        "mean_bound": model.loadings.mean_bound,
        "count_transform": model.count_transform,
        "standardise": model.scale.standardise,
        "surprise_limit": model.surprise_limit,
        "count_limit": model.count_limit,
    }


def import_model(arrays: Mapping[str, Array], values: Mapping[str, Any]) -> Model:
    basis = _array(arrays, "basis", None, None)
    (n_codes, rank), n_covariates = basis.shape, len(_array(arrays, "covariate_mean", None))
    _require(0 < rank <= min(n_codes, MAX_RANK), "its rank is out of range")
    covariance = _array(arrays, "Lambda", rank, rank)
    eigenvalues = np.linalg.eigvalsh(covariance)
    _require(np.allclose(covariance, covariance.T), "Lambda is not symmetric")
    _require(eigenvalues[0] > 1e-14 * eigenvalues[-1] > 0, "Lambda is not positive definite")
    mean, sd, low, high = (_array(arrays, f"covariate_{k}", n_covariates) for k in _SCALE_FIELDS)
    _require(bool((sd > 0).all() and (low <= high).all()), "its covariate scales are impossible")
    bound = None if values.get("mean_bound") is None else number(values, "mean_bound")
    _require(bound is None or bound > 0, "mean_bound is not positive")
    count_transform = str(values.get("count_transform"))
    _require(count_transform in TRANSFORMS, "its count transform is unknown")
    return Model(
        Loadings(basis, _array(arrays, "offset", n_codes), _flag(values, "diagonal"), bound),
        Theta(
            _array(arrays, "B", rank, n_covariates + 2),
            covariance,
            _array(arrays, "b", n_covariates + 1),
        ),
        count_transform,
        CovariateScale(mean, sd, low, high, _flag(values, "standardise")),
        number(values, "surprise_limit"),
        number(values, "count_limit"),
    )


def import_columns(values: Mapping[str, Any], what: str, count: int) -> Columns:
    names = values.get(f"{what}_columns")
    if names is None:
        return Columns(what)
    _require(isinstance(names, list) and len(names) == count, f"the names of its {what} are wrong")
    return Columns(what, tuple(map(str, names)), binding=True)


def number(values: Mapping[str, Any], name: str) -> float:
    value: Any = values.get(name)
    _require(type(value) in (int, float) and abs(value) < 1e300, f"{name} is not a finite number")
    return float(value)


def _flag(values: Mapping[str, Any], name: str) -> bool:
    _require(isinstance(values.get(name), bool), f"{name} is not true or false")
    return bool(values[name])


def _array(arrays: Mapping[str, Array], name: str, *shape: int | None) -> Array:
    _require(name in arrays, f"the array {name} is missing")
    array = np.asarray(arrays[name])
    fits = array.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    _require(fits, f"the array {name} has the wrong shape, {array.shape}")
    _require(array.dtype.kind == "f" and bool(np.isfinite(array).all()), f"{name} is not finite")
    return np.array(array, dtype=float, order="C")


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise InputError(f"the stored model is damaged: {fault}")
