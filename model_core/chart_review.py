"""`sample_charts`: which charts to review, so that their labels speak for the whole cohort."""

from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any

import numpy as np
from scipy.special import expit

from model_core.classifier.anchor_score import anchor_score
from model_core.classifier.threshold_choice import best_expected_f1
from model_core.datatypes import Array, InputError
from model_core.estimator import Score
from model_core.inputs import checks
from model_core.inputs.column_names import ColumnNames
from model_core.latent.transforms import transform_counts, with_anchors
from model_core.parallel import single_threaded_blas
from model_core.sampling.stratified_draw import (
    MOST_STRATA,
    draw_charts,
    expected_precision,
    join_rounds,
)
from model_core.training import prepare

_REHEARSED_ROWS = 5000
_MOST_REHEARSED_CHARTS = 2000


@dataclass(frozen=True)
class Sample:
    """The new charts' `rows`, shuffled, and for every row the arguments of `Score.fit`.

    A row that no round has drawn has the weight NaN and the stratum "". `precision` gives, for
    this many charts in all and for more, the cases to expect and the widths of the intervals.
    """

    rows: Array
    sampling_weight: Array
    sampling_stratum: Array
    precision: list[dict[str, Any]]


def anchor_gamma(
    X: Any,
    covariates: Any = None,
    *,
    anchors: Sequence[Any],
    prevalence: float | None = None,
    code_names: Sequence[str] | None = None,
    seed: int = 0,
) -> Array:
    """Each row's γ from the anchors alone: what `Score` gives with no labels, at once."""
    names = ColumnNames.of("counts", X, code_names).names
    given = Score(anchors=anchors, prevalence=prevalence, seed=seed).get_params()
    cohort, options, _ = prepare(
        checks.check_cohort(X, None, covariates, code_names=names), given, names or ()
    )
    with single_threaded_blas():
        tamed = with_anchors(transform_counts(cohort, options), cohort, options)
        score = anchor_score(tamed, options, cohort.known_cases)
    assert score is not None  # `prepare` has refused a cohort with no anchor
    return np.asarray(expit(score.log_odds))


def sample_charts(
    gamma: Any,
    count: int = 100,
    *,
    threshold: float | None = None,
    reviewed: Any = None,
    sampling_weight: Any = None,
    sampling_stratum: Any = None,
    seed: int = 0,
) -> Sample:
    """Draw `count` rows in strata of γ, which may be a model's or `anchor_gamma`.

    Rows that are `reviewed` already are not drawn. Nor are those of earlier rounds, which
    `sampling_weight` and `sampling_stratum` describe; their weights are renewed.
    """
    gamma = checks.check_gamma(gamma)
    n = len(gamma)
    given = checks.check_design(sampling_weight, sampling_stratum, n)[0]
    weights = np.full(n, np.nan) if given is None else given.copy()
    earlier = ~np.isnan(weights)
    strata = checks.level_names(
        [""] * n if sampling_stratum is None else sampling_stratum, n, "sampling_stratum"
    )
    is_reviewed = np.zeros(n, dtype=bool) if reviewed is None else np.asarray(reviewed, dtype=bool)
    left = np.flatnonzero(~earlier & ~is_reviewed)
    if not (isinstance(count, int | np.integer) and 0 < count <= len(left)):
        raise InputError(
            f"count must be from 1 to the {len(left):,} rows that are left, not {count!r}"
        )

    # Another round must not repeat the last one's random numbers.
    rng = np.random.default_rng([seed, int(earlier.sum())])
    drawn = draw_charts(gamma[left], count, rng)
    rows = left[drawn.rows]
    weights[earlier], weights[rows] = join_rounds(weights[earlier], drawn.weights)
    names = np.where(earlier, strata, "").astype(object)
    names[rows] = _stratum_names(set(strata[earlier].tolist()), drawn.strata, rng)
    total = count + int(earlier.sum())
    return Sample(rows, weights, names.astype(str), _precision(gamma, threshold, total, rng))


def _stratum_names(taken: set[str], strata: Array, rng: np.random.Generator) -> list[str]:
    """A round's number and a letter. The letters are shuffled, so they do not rank the strata."""
    letters = rng.permutation(list(ascii_uppercase[-MOST_STRATA:]))
    number = 1
    while any(name.startswith(f"round{number}") for name in taken):
        number += 1
    return [f"round{number}-{letter}" for letter in letters[strata]]


def _precision(
    gamma: Array, threshold: float | None, count: int, rng: np.random.Generator
) -> list[dict[str, Any]]:
    gamma = rng.permutation(gamma)[:_REHEARSED_ROWS]
    if threshold is None:
        threshold = best_expected_f1(gamma, np.ones(len(gamma))) / 2
    counts = [
        size
        for size in (count, 2 * count, 4 * count)
        if size <= min(len(gamma), _MOST_REHEARSED_CHARTS)
    ]
    return [expected_precision(gamma, threshold, size, rng) for size in counts]
