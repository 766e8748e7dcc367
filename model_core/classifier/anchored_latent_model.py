"""Adapt the shared latent model, and its data, to the anchors of one phenotype."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from model_core.counts import column_sds, transform
from model_core.datatypes import Array, CohortArrays
from model_core.inputs.options import FitOptions
from model_core.latent.e_step import Shard
from model_core.latent.input_transforms import TransformedData
from model_core.latent.latent_model import LatentModel, log_mean_counts
from model_core.scoring.fitted_model import FittedModel

# A covariate that correlates this strongly with the size of the record is assumed to measure
# healthcare utilisation, not illness.
_UTILISATION_CORRELATION = 0.5


@dataclass(frozen=True)
class AnchoredData(TransformedData):
    """Transformed data in which the codes of each anchor are summed into one column."""

    allows_class_effect: Array  # (p,), true for the codes whose β may differ from zero
    measures_utilisation: Array  # for each column of the design matrix


@dataclass(frozen=True)
class AnchoredLatentModel(LatentModel):
    """The latent model with the anchors detached from the factors."""

    data: AnchoredData

    def shard(self, rows: Array, model: FittedModel, labels: Array) -> Shard:
        """Return the input for running EM on `model` with these rows and labels."""
        values = self.data.values[rows]
        shard = Shard.of(values, model.loadings, self.data.design[rows], labels)
        return replace(shard, prior_offsets=model.prior_offsets(values))


def with_anchors(data: TransformedData, cohort: CohortArrays, options: FitOptions) -> AnchoredData:
    """Sum the codes of each anchor, and decide which codes may have a class effect."""
    # A basis from the caller is the whole model, and K_B bounds only the effects that act
    # through V. In both cases ordinary codes get no β. An anchor always does, however rare it is.
    allows_class_effect = data.common & (options.basis is None and options.k_b is None)
    allows_class_effect[list(options.anchors)] = True
    if cohort.separate_counts is not None:
        values = transform(data.count_transform, sparse.csr_array(cohort.counts))
        data = replace(data, values=values, sds=column_sds(values))
    sizes = np.log1p(data.values.sum(axis=1))
    correlations = (sizes - sizes.mean()) @ data.design / (len(sizes) * sizes.std() + 1e-12)
    return AnchoredData(
        **vars(data),
        allows_class_effect=allows_class_effect,
        measures_utilisation=np.abs(correlations) > _UTILISATION_CORRELATION,
    )


def detach_anchors(
    shared: LatentModel, cohort: CohortArrays, options: FitOptions
) -> AnchoredLatentModel:
    """Set the anchors' loadings to zero, so that their counts act on the log-odds directly.

    For the other codes the result is the marginal of the fitted model, so nothing is refitted.
    """
    data, columns = with_anchors(shared.data, cohort, options), list(options.anchor_columns)
    return detach_columns(shared, data, columns, data.values.sum(axis=0)[columns])


def detach_columns(
    shared: LatentModel, data: AnchoredData, columns: list[int], totals: Array
) -> AnchoredLatentModel:
    """Detach these columns, whose transformed counts sum to `totals`."""
    offset = shared.model.loadings.offset.copy()
    offset[columns] = log_mean_counts(totals, len(data.design))
    loadings = replace(shared.model.loadings.without(columns), offset=offset)
    return AnchoredLatentModel(data, replace(shared.model, loadings=loadings), shared.converged)
