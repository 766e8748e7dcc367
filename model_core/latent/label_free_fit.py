"""The fit without labels or anchors, in a form that many phenotypes of a cohort can share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from model_core.datatypes import Array, CohortArrays, InputError
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.serialisation import export_model, import_model


@dataclass(frozen=True)
class LabelFreeFit:
    """The model without y. Models that are built on the same one share an embedding space."""

    model: FittedModel
    converged: bool

    def with_columns(self, positions: Array) -> Self:
        """Return the fit for another order of the columns, in which column j was `positions[j]`.

        A position of -1 adds a column that is independent of the factors, as an anchor's is.
        """
        return replace(
            self, model=replace(self.model, loadings=self.model.loadings.take(positions))
        )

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
        return arrays, values | {"converged": self.converged}

    @classmethod
    def from_state(cls, arrays: Mapping[str, Array], values: Mapping[str, Any]) -> Self:
        model = replace(import_model(arrays, values), surprise_limit=np.inf, count_limit=np.inf)
        return cls(model, bool(values.get("converged")))
