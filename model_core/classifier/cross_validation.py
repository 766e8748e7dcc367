"""Cross-validate the supervised start and EM, and choose the number of EM steps."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from sklearn.metrics import roc_auc_score

from model_core.classifier.anchored_latent_model import AnchoredLatentModel
from model_core.classifier.fit_result import OutOfFold
from model_core.classifier.supervised_start import StartingFit
from model_core.datatypes import UNLABELLED, Array, Theta
from model_core.inputs.options import FitOptions
from model_core.latent.backends import FitRunner
from model_core.latent.e_step import EStepProblem, Shard
from model_core.latent.em import EM
from model_core.parallel import map_in_threads
from model_core.scoring.fitted_model import FittedModel
from model_core.validation.folds import log_losses

# Steps are kept only if they lower the log loss by this many standard errors.
REQUIRED_EVIDENCE = 2.0
_NEGLIGIBLE_GAIN = 0.002


def mixture_em(
    model: FittedModel,
    shard: Shard,
    unlabelled_weight: float,
    options: FitOptions,
    runner: FitRunner,
) -> EM:
    bound = options.coefficient_bound(model.loadings.basis, shard.design)
    problem = EStepProblem(model.loadings, mixture=True, unlabelled_weight=unlabelled_weight)
    return EM(problem, shard, runner.backend, bound)


class _Fold:
    """One fold's EM run. Steps are computed only when they are needed."""

    def __init__(
        self, start: FittedModel, thetas: Iterator[Theta], latent: AnchoredLatentModel
    ) -> None:
        self._models, self._thetas, self._data = [start], thetas, latent.data

    def log_odds(self, steps: int, rows: Array) -> Array:
        while len(self._models) <= steps:
            self._models.append(replace(self._models[0], theta=next(self._thetas)))
        return self._models[steps].solve(self._data.values[rows], self._data.design[rows])[1]


def cross_validate(
    latent: AnchoredLatentModel,
    start: Callable[[Array], StartingFit],
    final: StartingFit,
    sample: Array,
    labels: Array,
    weights: Array,
    folds: Array,
    options: FitOptions,
    runner: FitRunner,
) -> tuple[OutOfFold, int]:
    """Return out-of-fold log-odds, and the number of EM steps that they support.

    Every stage that reads a label is repeated in each fold. EM runs on the rows in `sample`. The
    labelled rows come first in it, and `labels`, `weights` and `folds` describe those.
    """
    rows = sample[: len(labels)]
    runner.progress("cross-validation", 0.6)
    held_out = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
    starts = map_in_threads(lambda held: start(np.delete(rows, held)), held_out, options.threads)
    sample_labels = np.pad(labels, (0, len(sample) - len(rows)), constant_values=UNLABELLED)
    fold_runs = []
    for held, model in zip(held_out, (fold_start.model for fold_start in starts), strict=True):
        shard = latent.shard(sample, model, sample_labels).hide_labels(held)
        thetas = mixture_em(model, shard, 1.0, options, runner).steps(model.theta)
        fold_runs.append(_Fold(model, thetas, latent))

    by_steps: dict[int, Array] = {}
    losses: list[float] = []
    for steps in _checkpoints(options.max_em_steps if 0 < labels.sum() < len(labels) else 0):
        runner.progress("cross-validation", 0.7 + 0.15 * steps / (options.max_em_steps + 1))
        by_steps[steps] = np.empty(len(rows))
        for held, fold_run in zip(held_out, fold_runs, strict=True):
            by_steps[steps][held] = fold_run.log_odds(steps, rows[held])
        losses.append(np.average(log_losses(labels, by_steps[steps]), weights=weights))
        if steps and losses[-1] > losses[-2] - _NEGLIGIBLE_GAIN:
            break

    # To avoid optimism, each fold uses the number of steps that the other folds would choose.
    nested, chosen_steps = np.empty(len(rows)), supported_steps(labels, weights, by_steps)
    for held, fold_run in zip(held_out, fold_runs, strict=True):
        others = {steps: np.delete(log_odds, held) for steps, log_odds in by_steps.items()}
        fold_steps = supported_steps(np.delete(labels, held), np.delete(weights, held), others)
        nested[held] = by_steps[fold_steps][held]
        if fold_steps != chosen_steps:
            distributions = (
                np.sort(fold_run.log_odds(n, final.reference)) for n in (fold_steps, chosen_steps)
            )
            nested[held] = _match_quantiles(nested[held], *distributions)
    # The threshold is chosen on these log-odds but applied to the final fit, so they are mapped to
    # its scale. The ranking within a fold does not change.
    for log_odds in (nested, *by_steps.values()):
        for held, fold_start in zip(held_out, starts, strict=True):
            log_odds[held] = _match_quantiles(
                log_odds[held], fold_start.sorted_log_odds, final.sorted_log_odds
            )
    return OutOfFold(rows, folds, nested, by_steps), chosen_steps


def _match_quantiles(log_odds: Array, source: Array, target: Array) -> Array:
    """Map log-odds from one fit to another, keeping their quantile in the cohort.

    `source` and `target` are the two fits' sorted log-odds for the same rows. Fits differ in mean
    and spread, so the same threshold would otherwise flag different shares of the cohort.
    """
    distinct, first = np.unique(source, return_index=True)
    return np.asarray(log_odds + np.interp(log_odds, distinct, target[first] - distinct))


def supported_steps(labels: Array, weights: Array, by_steps: dict[int, Array]) -> int:
    """Return the number of steps whose gain in log loss has the highest lower confidence bound.

    It is zero if no gain is significant. Charts count at their sampling weights, because EM ignores
    the sampling design and a gain on the charts may be a loss in the cohort.
    """
    if len(np.unique(labels[weights > 0])) < 2:
        return 0
    shares, start_losses = weights / weights.sum(), log_losses(labels, by_steps[0])
    start_auc = roc_auc_score(labels, by_steps[0], sample_weight=weights)
    best, best_gain = 0, 0.0
    for steps, log_odds in by_steps.items():
        gains = start_losses - log_losses(labels, log_odds)
        gain = shares @ gains
        gain_lower_bound = gain - REQUIRED_EVIDENCE * np.linalg.norm(shares * (gains - gain))
        if (
            gain_lower_bound > best_gain + _NEGLIGIBLE_GAIN
            and roc_auc_score(labels, log_odds, sample_weight=weights) >= start_auc
        ):
            best, best_gain = steps, gain_lower_bound
    return best


def _checkpoints(max_steps: int) -> list[int]:
    """Return 0, 1, 2, 4, 8 and so on, ending with `max_steps`."""
    return sorted({0, max_steps, *(2**power for power in range(int(max_steps).bit_length()))})
