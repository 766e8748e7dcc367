"""Transform the counts and standardise the covariates for all later stages of the fit."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from model_core.counts import column_sds, common_codes, dense, transform
from model_core.datatypes import Array, CohortArrays, Counts
from model_core.inputs.options import FitOptions
from model_core.latent.em import flat_start
from model_core.latent.label_free_fit import no_overlaps
from model_core.scoring import variational_approximation
from model_core.scoring.covariate_scale import CovariateScale
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.loadings import Loadings
from model_core.validation.folds import sample_rows

_POISSON_DISPERSION = 1.5


@dataclass(frozen=True)
class TransformedData:
    """The transformed counts (`values`) and the standardised design matrix (1, u).

    `sds` are the standard deviations of `values`. Only `common` codes get their own parameters.
    Each row of `overlaps` is a pair of columns that count some of the same events.
    """

    count_transform: str
    values: sparse.csr_array
    sds: Array
    scale: CovariateScale
    design: Array
    common: Array
    overlaps: Array = field(default_factory=no_overlaps, kw_only=True)


def transform_counts(
    cohort: CohortArrays, options: FitOptions, like: FittedModel | None = None
) -> TransformedData:
    """Transform each code separately. The result does not depend on anchors or labels.

    The transform and the covariates' scale are chosen for this cohort, or are those of `like`.
    """
    counts = cohort.counts if cohort.separate_counts is None else cohort.separate_counts
    count_transform = like.count_transform if like else _choose_transform(counts, options)
    values = transform(count_transform, sparse.csr_array(counts))
    scale = like.scale if like else CovariateScale.of(cohort.covariates, True, cohort.groups)
    common = common_codes(counts, cohort.groups)[0]
    design = scale.design(cohort.covariates)
    return TransformedData(count_transform, values, column_sds(values), scale, design, common)


def code_weights(sds: Array) -> Array:
    """Return weights that scale the codes halfway to unit variance.

    Without them common codes would dominate, and full standardisation would amplify the noise in
    rare codes.
    """
    return np.asarray((sds + 0.03) ** -0.5)


def _choose_transform(counts: Counts, options: FitOptions) -> str:
    """Keep raw counts if they are Poisson under the caller's basis. Otherwise take logarithms."""
    if options.basis is not None:
        rows = sample_rows(np.arange(counts.shape[0]), 300, options.seed)
        if _dispersion(dense(counts[rows]), options.basis) < _POISSON_DISPERSION:
            return "none"
    if options.value_columns:
        counts = counts[:, np.delete(np.arange(counts.shape[1]), options.value_columns)]
    entries = counts if isinstance(counts, np.ndarray) else counts.data
    # If codes are usually recorded once or twice, repeats add little information.
    mostly_few = 2 * np.count_nonzero(entries > 2) < np.count_nonzero(entries)
    return "loglog2" if mostly_few else "log2"


def _dispersion(counts: Array, basis: Array) -> float:
    """Return Pearson's statistic under a vague prior, relative to its value for Poisson counts.

    Small rates are given little weight.
    """
    vague = 10 * flat_start(basis, 1).Lambda
    constants = Loadings(basis, np.zeros(len(basis))).constants(vague)
    solved = variational_approximation.solve(
        constants, counts @ basis, np.zeros((1, len(counts), basis.shape[1])), 0.02
    )
    rates = variational_approximation.expected_counts(
        constants, solved.means[0], solved.covariances[0]
    )
    return float(((counts - rates) ** 2 / (rates + 1)).sum() / (rates / (rates + 1)).sum())
