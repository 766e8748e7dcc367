"""Convert a model to plain arrays and JSON values, and check them when it is loaded."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from model_core.counts import TRANSFORMS
from model_core.datatypes import MAX_LEVELS, Array, InputError, Theta
from model_core.inputs.column_names import ColumnNames
from model_core.scoring.anchor_terms import AnchorTerms
from model_core.scoring.covariate_scale import CovariateScale
from model_core.scoring.fitted_model import Fallback, FittedModel
from model_core.scoring.groups_without_charts import Condition, Measure
from model_core.scoring.levels import Levels
from model_core.scoring.loadings import Loadings
from model_core.scoring.threshold import Threshold

MAX_RANK = 200
_SCALE_FIELDS = ("mean", "sd", "low", "high")


def export_model(model: FittedModel) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return the model's arrays and values.

    Optional arrays are omitted if the model has none. A file in model format 1 has no optional
    arrays, and its `basis` has a row for every code.
    """
    arrays = {
        **_export_parameters(model, ""),
        **{f"covariate_{name}": getattr(model.scale, name) for name in _SCALE_FIELDS},
        "sums": model.sums,
    }
    values: dict[str, Any] = {
        "diagonal": model.loadings.diagonal,
        "mean_bound": model.loadings.mean_bound,
        "count_transform": model.count_transform,
        "standardise": model.scale.standardise,
        "surprise_limit": model.surprise_limit,
        "count_limit": model.count_limit,
        "anchors": list(model.anchors),
    }
    if model.value_columns:
        values["value_columns"] = list(model.value_columns)
    if model.levels is not None:
        values["levels"], arrays["cut_points"] = list(model.levels.names), model.levels.cut_points
    conditions = {"reviewed": model.reviewed}
    if model.fallback is not None:
        arrays |= _export_parameters(model.fallback.model, "fallback_")
        conditions["fallback"] = model.fallback.conditions
    for name, entries in conditions.items():
        values[name] = [
            {
                "source": condition.measure.source,
                "sign": condition.sign,
                "bound": condition.bound,
                "others": condition.others,
            }
            for condition in entries
        ]
        arrays |= {f"{name}_{k}": condition.measure.weights for k, condition in enumerate(entries)}
    return {name: array for name, array in arrays.items() if array is not None}, values


def _export_parameters(model: FittedModel, prefix: str) -> dict[str, Array | None]:
    loadings = model.loadings
    parameters = {"basis": loadings.rows, "offset": loadings.offset, "pools": loadings.pools}
    parameters |= {"code_effects": loadings.code_effects, "own_rows": loadings.own_rows}
    parameters |= {"row_of_code": loadings.row_of_code, **vars(model.theta)}
    if terms := model.anchor_terms:
        parameters |= {"anchor_weights": terms.weights, "proxy_weights": terms.proxy_weights}
        parameters["proxy_centre"] = np.array([terms.proxy_centre])
    return {prefix + name: array for name, array in parameters.items()}


def import_model(arrays: Mapping[str, Array], values: Mapping[str, Any]) -> FittedModel:
    n_codes = len(_array(arrays, "offset", None))
    n_covariates = len(_array(arrays, "covariate_mean", None))
    mean, sd, low, high = (_array(arrays, f"covariate_{k}", n_covariates) for k in _SCALE_FIELDS)
    _require(bool((sd > 0).all() and (low <= high).all()), "its covariate scales are invalid")
    count_transform = str(values.get("count_transform"))
    _require(count_transform in TRANSFORMS, "its count transform is unknown")
    anchors = _columns(values, "anchors", n_codes)
    model = FittedModel(
        *_import_parameters(arrays, values, "", n_codes, n_covariates),
        count_transform,
        CovariateScale(mean, sd, low, high, _flag(values, "standardise")),
        _number(values, "surprise_limit"),
        _number(values, "count_limit"),
        anchors,
        _indices(arrays, "sums", n_codes, n_codes),
        anchor_terms=_import_anchor_terms(arrays, "", anchors, n_codes),
        value_columns=_columns(values, "value_columns", n_codes),
    )
    widths = {"counts": n_codes, "values": n_codes, "covariates": n_covariates}
    fallback = None
    if "fallback" in values:
        loadings, theta = _import_parameters(arrays, values, "fallback_", n_codes, n_covariates)
        _require(loadings.rank == model.loadings.rank, "its fallback has another rank")
        conditions = _import_conditions(arrays, values, "fallback", widths)
        terms = _import_anchor_terms(arrays, "fallback_", model.anchors, n_codes)
        fallback = Fallback(
            conditions, replace(model, loadings=loadings, theta=theta, anchor_terms=terms)
        )
    reviewed = _import_conditions(arrays, values, "reviewed", widths | {"log_odds": 1})
    return replace(
        model, reviewed=reviewed, fallback=fallback, levels=_import_levels(arrays, values)
    )


def _import_levels(arrays: Mapping[str, Array], values: Mapping[str, Any]) -> Levels | None:
    if "levels" not in values and "cut_points" not in arrays:
        return None
    names = values.get("levels", [])
    is_text = isinstance(names, list) and all(isinstance(name, str) for name in names)
    _require(is_text and 2 <= len(set(names)) == len(names) <= MAX_LEVELS, "its levels are invalid")
    cut_points = _array(arrays, "cut_points", len(names) - 1)
    is_ordered = cut_points[0] == 0 and (np.diff(cut_points) >= 0).all()
    _require(bool(is_ordered), "its cut points do not increase from zero")
    return Levels(tuple(names), cut_points)


def _import_parameters(
    arrays: Mapping[str, Array],
    values: Mapping[str, Any],
    prefix: str,
    n_codes: int,
    n_covariates: int,
) -> tuple[Loadings, Theta]:
    rows = _array(arrays, f"{prefix}basis", None if f"{prefix}pools" in arrays else n_codes, None)
    rank = rows.shape[1]
    _require(0 < rank <= min(n_codes, MAX_RANK), "its rank is out of range")
    _require(len(rows) <= n_codes + 1, "it has more pools than codes")
    covariance = _array(arrays, f"{prefix}Lambda", rank, rank)
    eigenvalues = np.linalg.eigvalsh(covariance)
    _require(np.allclose(covariance, covariance.T), "Lambda is not symmetric")
    _require(eigenvalues[0] > 1e-14 * eigenvalues[-1] > 0, "Lambda is not positive definite")
    bound = None if values.get("mean_bound") is None else _number(values, "mean_bound")
    _require(bound is None or bound > 0, "mean_bound is not positive")
    effects, own_rows, row_of_code = f"{prefix}code_effects", None, None
    if f"{prefix}own_rows" in arrays:
        is_indexed = f"{prefix}row_of_code" in arrays
        own_rows = _array(arrays, f"{prefix}own_rows", None if is_indexed else n_codes, rank)
        row_of_code = _indices(arrays, f"{prefix}row_of_code", n_codes, len(own_rows), lowest=-1)
    loadings = Loadings(
        rows,
        _array(arrays, f"{prefix}offset", n_codes),
        _flag(values, "diagonal"),
        bound,
        _indices(arrays, f"{prefix}pools", n_codes, len(rows)),
        _array(arrays, effects, n_codes) if effects in arrays else None,
        own_rows,
        row_of_code,
    )
    coefficients = _array(arrays, f"{prefix}B", rank, n_covariates + 2)
    return loadings, Theta(coefficients, covariance, _array(arrays, f"{prefix}b", n_covariates + 1))


def _import_anchor_terms(
    arrays: Mapping[str, Array], prefix: str, anchors: tuple[int, ...], n_codes: int
) -> AnchorTerms | None:
    names = [prefix + name for name in ("proxy_weights", "proxy_centre", "anchor_weights")]
    if not any(name in arrays for name in names):
        return None
    _require(bool(anchors), "it has anchor terms but no anchors")
    proxy, centre, weights = (
        _array(arrays, name, length) for name, length in zip(names, (n_codes, 1, 3), strict=True)
    )
    return AnchorTerms(anchors, proxy, float(centre[0]), weights)


def _import_conditions(
    arrays: Mapping[str, Array], values: Mapping[str, Any], name: str, widths: Mapping[str, int]
) -> tuple[Condition, ...]:
    entries = values.get(name, [])
    _require(isinstance(entries, list), f"{name} is not a list")
    conditions = []
    for k, condition in enumerate(entries):
        is_valid = isinstance(condition, dict) and str(condition.get("source")) in widths
        _require(is_valid and condition.get("sign") in (-1, 1), f"a condition in {name} is unknown")
        measure = Measure(
            condition["source"], _array(arrays, f"{name}_{k}", widths[condition["source"]])
        )
        conditions.append(
            Condition(
                measure,
                condition["sign"],
                _number(condition, "bound"),
                str(condition.get("others")),
            )
        )
    return tuple(conditions)


def import_threshold(values: Mapping[str, Any]) -> Threshold:
    threshold = _number(values, "threshold")
    is_valid = values.get("method") in ("guarded", "paper") and isinstance(
        values.get("report"), dict
    )
    _require(is_valid and 0 <= threshold <= 1, "its method, report or threshold is invalid")
    log_odds = _number(values, "threshold_log_odds") if "threshold_log_odds" in values else None
    agrees = log_odds is None or abs(Threshold.of_log_odds(log_odds).value - threshold) < 1e-6
    _require(agrees, "its threshold and the threshold's log-odds differ")
    return Threshold.stored(threshold, log_odds)


def import_columns(values: Mapping[str, Any], table_name: str, count: int) -> ColumnNames:
    names = values.get(f"{table_name}_columns")
    if names is None:
        return ColumnNames(table_name)
    _require(
        isinstance(names, list) and len(names) == count, f"the names of its {table_name} are wrong"
    )
    return ColumnNames(table_name, tuple(map(str, names)), required=True)


def _columns(values: Mapping[str, Any], name: str, n_codes: int) -> tuple[int, ...]:
    columns = values.get(name, [])
    is_valid = isinstance(columns, list) and all(
        type(j) is int and 0 <= j < n_codes for j in columns
    )
    _require(is_valid, f"its {name} are not among its codes")
    return tuple(columns)


def _number(values: Mapping[str, Any], name: str) -> float:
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
        expected in (None, actual) for expected, actual in zip(shape, array.shape, strict=True)
    )
    _require(fits, f"the array {name} has the wrong shape, {array.shape}")
    _require(array.dtype.kind == "f" and bool(np.isfinite(array).all()), f"{name} is not finite")
    return np.ascontiguousarray(array, dtype=float)  # not a copy, since models may share it


def _indices(
    arrays: Mapping[str, Array], name: str, length: int, limit: int, lowest: int = 0
) -> Array | None:
    if name not in arrays:
        return None
    array = np.asarray(arrays[name])
    is_vector = array.shape == (length,) and array.dtype.kind == "i"
    _require(is_vector and lowest <= array.min() <= array.max() < limit, f"{name} is out of range")
    return array.astype(int)


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise InputError(f"the stored model is damaged: {fault}")
