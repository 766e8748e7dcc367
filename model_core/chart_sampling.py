"""Choose the charts to review, so that their labels give estimates for the whole cohort."""

from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_uppercase

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from model_core.classifier.threshold_choice import best_expected_f1
from model_core.datatypes import Array, CountsLike, InputError
from model_core.inputs import checks
from model_core.inputs.anchors import AnchorSpec
from model_core.inputs.column_names import ColumnNames
from model_core.parallel import single_threaded_blas
from model_core.sampling.schema import ExpectedPrecision
from model_core.sampling.stratified_draw import (
    MAX_STRATA,
    draw_charts,
    expected_precision,
    join_rounds,
)

_MAX_SIMULATED_ROWS = 5000
_MAX_SIMULATED_CHARTS = 2000


@dataclass(frozen=True)
class Sample:
    """The charts that `sample_charts` drew, and their sampling design.

    Attributes
    ----------
    rows : ndarray of shape (count,)
        The row indices of the new charts, in random order.
    sampling_weight : ndarray of shape (n,)
        Each row's weight, to pass to `Score.fit`. It is NaN for a row that no round has drawn.
    sampling_stratum : ndarray of shape (n,)
        Each row's stratum, to pass to `Score.fit`. It is "" for a row that no round has drawn.
    precision : list of ExpectedPrecision
        The expected number of cases and the expected widths of the confidence intervals, for the
        total number of charts so far and for larger reviews.
    """

    rows: Array
    sampling_weight: Array
    sampling_stratum: Array
    precision: list[ExpectedPrecision]


def anchor_gamma(
    X: CountsLike,
    covariates: ArrayLike | None = None,
    *,
    anchors: Sequence[AnchorSpec],
    prevalence: float | None = None,
    code_names: Sequence[str] | None = None,
    seed: int = 0,
    value_columns: Sequence[int] = (),
    graded_anchors: Sequence[int] = (),
) -> Array:
    """Compute each row's γ from the anchors alone.

    This is nearly the γ that `Score` gives with no labels, but it is faster because no latent
    model is fitted.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, p)
        The code counts.
    covariates : array-like of shape (n, r), optional
        Numeric covariates, such as age.
    anchors : sequence
        The codes that indicate the phenotype, as in `Score`.
    prevalence : float, optional
        The proportion of cases, if it is known. Mean γ is calibrated to it.
    code_names : sequence of str, optional
        The column names, if X is not a DataFrame.
    seed : int, default=0
        The seed for all random numbers.
    value_columns, graded_anchors : sequence of int, default=()
        The columns that describe lab values, as in `Score`.

    Returns
    -------
    ndarray of shape (n,)
        γ for each row.

    Examples
    --------
    >>> from model_core import anchor_gamma, simulate_ehr
    >>> ehr = simulate_ehr(n_patients=300)
    >>> gamma = anchor_gamma(ehr.counts, anchors=ehr.anchors, code_names=ehr.codes, prevalence=0.2)
    >>> round(float(gamma.mean()), 3)
    0.2
    """
    # These take seconds to import, and `sample_charts` needs none of them.
    from model_core.classifier.anchor_score import anchor_score
    from model_core.classifier.anchored_latent_model import with_anchors
    from model_core.estimator import Score
    from model_core.latent.input_transforms import transform_counts
    from model_core.training import prepare

    names = ColumnNames.of("counts", X, code_names).names
    parameters = Score(
        anchors=anchors,
        prevalence=prevalence,
        seed=seed,
        value_columns=value_columns,
        graded_anchors=graded_anchors,
    ).get_params()
    cohort = checks.check_cohort(X, None, covariates, code_names=names, value_columns=value_columns)
    cohort, options, _ = prepare(cohort, parameters, names or ())
    with single_threaded_blas():
        data = with_anchors(transform_counts(cohort, options), cohort, options)
        score = anchor_score(data, options, cohort.known_cases)
    assert score is not None  # `prepare` rejects a cohort with no anchor
    return np.asarray(expit(score.log_odds))


def sample_charts(
    gamma: ArrayLike,
    count: int = 100,
    *,
    threshold: float | None = None,
    reviewed: ArrayLike | None = None,
    sampling_weight: ArrayLike | None = None,
    sampling_stratum: ArrayLike | None = None,
    seed: int = 0,
) -> Sample:
    """Draw charts for review by stratified sampling on γ.

    Parameters
    ----------
    gamma : array-like of shape (n,)
        Each row's γ, from a model or from `anchor_gamma`.
    count : int, default=100
        The number of charts to draw.
    threshold : float, optional
        The threshold at which to estimate `Sample.precision`. The default is the one with the
        highest expected F1.
    reviewed : array-like of bool of shape (n,), optional
        Rows that already have a label. They are not drawn.
    sampling_weight, sampling_stratum : array-like of shape (n,), optional
        The design of earlier rounds. Their rows are not drawn again, and their weights are updated.
    seed : int, default=0
        The seed for the draw.

    Returns
    -------
    Sample
        The rows to review, and the design of all rounds together.

    Examples
    --------
    >>> import numpy as np
    >>> from model_core import sample_charts
    >>> sample = sample_charts(np.linspace(0.01, 0.99, 60), count=40)
    >>> len(sample.rows), round(float(np.nansum(sample.sampling_weight)))
    (40, 60)
    """
    gamma = checks.check_gamma(gamma)
    n = len(gamma)
    earlier_weights = checks.check_design(sampling_weight, sampling_stratum, n)[0]
    weights = np.full(n, np.nan) if earlier_weights is None else earlier_weights.copy()
    earlier = ~np.isnan(weights)
    strata = checks.category_names(
        [""] * n if sampling_stratum is None else sampling_stratum, n, "sampling_stratum"
    )
    is_reviewed = np.zeros(n, dtype=bool) if reviewed is None else np.asarray(reviewed, dtype=bool)
    available = np.flatnonzero(~earlier & ~is_reviewed)
    if not (isinstance(count, int | np.integer) and 0 < count <= len(available)):
        raise InputError(
            f"count must be from 1 to the {len(available):,} rows that are left, not {count!r}"
        )

    # Each round needs different random numbers, even with the same seed.
    rng = np.random.default_rng([seed, int(earlier.sum())])
    drawn = draw_charts(gamma[available], count, rng)
    rows = available[drawn.rows]
    weights[earlier], weights[rows] = join_rounds(weights[earlier], drawn.weights)
    names = np.where(earlier, strata, "").astype(object)
    names[rows] = _stratum_names(set(strata[earlier].tolist()), drawn.strata, rng)
    total = count + int(earlier.sum())
    return Sample(rows, weights, names.astype(str), _precision(gamma, threshold, total, rng))


def _stratum_names(existing_names: set[str], strata: Array, rng: np.random.Generator) -> list[str]:
    """Name each stratum by its round and a letter.

    The letters are shuffled, so that a reviewer cannot infer γ from them.
    """
    letters = rng.permutation(list(ascii_uppercase[-MAX_STRATA:]))
    number = 1
    while any(name.startswith(f"round{number}") for name in existing_names):
        number += 1
    return [f"round{number}-{letter}" for letter in letters[strata]]


def _precision(
    gamma: Array, threshold: float | None, count: int, rng: np.random.Generator
) -> list[ExpectedPrecision]:
    gamma = rng.permutation(gamma)[:_MAX_SIMULATED_ROWS]
    if threshold is None:
        threshold = best_expected_f1(gamma, np.ones(len(gamma))) / 2
    counts = [
        size
        for size in (count, 2 * count, 4 * count)
        if size <= min(len(gamma), _MAX_SIMULATED_CHARTS)
    ]
    return [expected_precision(gamma, threshold, size, rng) for size in counts]
