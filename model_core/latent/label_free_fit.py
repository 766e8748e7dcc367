"""The fit without labels or anchors, in a form that many phenotypes of a cohort can share."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from model_core.datatypes import Array, CohortArrays, InputError
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.serialisation import export_model, import_model


def no_overlaps() -> Array:
    return np.zeros((0, 2), dtype=int)


@dataclass(frozen=True)
class LabelFreeFit:
    """The model without y. Models that are built on the same one share an embedding space.

    `overlaps` lists, in both orders, the pairs of columns that count some of the same events, such
    as a phecode and its parent. If one is an anchor, the other is left out of the proxy.
    """

    model: FittedModel
    converged: bool
    overlaps: Array = field(default_factory=no_overlaps)

    def with_columns(self, positions: Array) -> Self:
        """Return the fit for another order of the columns, in which column j was `positions[j]`.

        A position of -1 adds a column that is independent of the factors, as an anchor's is.
        """
        moved_to = np.full(len(self.model.loadings.offset), -1)
        moved_to[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
        pairs = moved_to[self.overlaps]
        model = replace(self.model, loadings=self.model.loadings.take(positions))
        return replace(self, model=model, overlaps=pairs[(pairs >= 0).all(axis=1)])

    def check_fits(self, cohort: CohortArrays) -> None:
        fitted = len(self.model.loadings.offset), len(self.model.scale.mean)
        if fitted != (given := (cohort.counts.shape[1], cohort.covariates.shape[1])):
            raise InputError(
                "the label-free fit has {} codes and {} covariates, but the cohort has {} and "
                "{}".format(*fitted, *given)
            )

    def to_state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        # It never scores a patient, so it has no limits for unusual ones, and JSON has no infinity.
        arrays, values = export_model(replace(self.model, surprise_limit=0.0, count_limit=0.0))
        if len(self.overlaps):
            arrays["overlaps"] = self.overlaps
        return arrays, values | {"converged": self.converged}

    @classmethod
    def from_state(cls, arrays: Mapping[str, Array], values: Mapping[str, Any]) -> Self:
        arrays = dict(arrays)
        overlaps = arrays.pop("overlaps", no_overlaps())
        model = replace(import_model(arrays, values), surprise_limit=np.inf, count_limit=np.inf)
        columns = np.arange(len(model.loadings.offset))
        if overlaps.shape[1:] != (2,) or not np.isin(overlaps, columns).all():
            raise InputError("the overlaps are not pairs of the model's columns")
        return cls(model, bool(values.get("converged")), overlaps.astype(int))
