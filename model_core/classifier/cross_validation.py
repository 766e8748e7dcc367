"""Out-of-fold log-odds of the supervised start and of EM from it, and the steps they support."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from sklearn.metrics import roc_auc_score

from model_core.classifier.anchored_model import AnchoredLatentModel
from model_core.classifier.fit_result import OutOfFold
from model_core.classifier.supervised_start import Start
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


def em_for(
    model: FittedModel, shard: Shard, unlabelled_weight: float, options: FitOptions, run: FitRunner
) -> EM:
    bound = options.coefficient_bound(model.loadings.basis, shard.design)
    problem = EStepProblem(model.loadings, mixture=True, unlabelled_weight=unlabelled_weight)
    return EM(problem, shard, run.backend, bound)


class _Fold:
    """One fold's EM, advanced only as far as it is asked to."""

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
    start: Callable[[Array], Start],
    final: Start,
    sample: Array,
    labels: Array,
    weights: Array,
    folds: Array,
    options: FitOptions,
    run: FitRunner,
) -> tuple[OutOfFold, int]:
    """Everything that reads a label is redone in each fold. Also gives the steps to keep.

    EM runs on the rows `sample`, of which the first have `labels`, `weights` and `folds`.
    """
    rows = sample[: len(labels)]
    run.progress("cross-validation", 0.6)
    held_out = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
    starts = map_in_threads(lambda held: start(np.delete(rows, held)), held_out, options.threads)
    known = np.pad(labels, (0, len(sample) - len(rows)), constant_values=UNLABELLED)
    runs = []
    for held, model in zip(held_out, (each.model for each in starts), strict=True):
        shard = latent.shard(sample, model, known).hide_labels(held)
        thetas = em_for(model, shard, 1.0, options, run).steps(model.theta)
        runs.append(_Fold(model, thetas, latent))

    by_steps: dict[int, Array] = {}
    losses: list[float] = []
    for steps in _checkpoints(options.max_em_steps if 0 < labels.sum() < len(labels) else 0):
        run.progress("cross-validation", 0.7 + 0.15 * steps / (options.max_em_steps + 1))
        by_steps[steps] = np.empty(len(rows))
        for held, fold_run in zip(held_out, runs, strict=True):
            by_steps[steps][held] = fold_run.log_odds(steps, rows[held])
        losses.append(np.average(log_losses(labels, by_steps[steps]), weights=weights))
        if steps and losses[-1] > losses[-2] - _NEGLIGIBLE_GAIN:
            break

    # Each fold is reported at the number of steps that the other folds would have chosen.
    honest, supported = np.empty(len(rows)), supported_steps(labels, weights, by_steps)
    for held, fold_run in zip(held_out, runs, strict=True):
        others = {steps: np.delete(log_odds, held) for steps, log_odds in by_steps.items()}
        chosen = supported_steps(np.delete(labels, held), np.delete(weights, held), others)
        honest[held] = by_steps[chosen][held]
        if chosen != supported:
            spreads = (np.sort(fold_run.log_odds(n, final.reference)) for n in (chosen, supported))
            honest[held] = _rescaled(honest[held], *spreads)
    # The threshold is chosen on these and used with the final fit. No fold's order changes.
    for log_odds in (honest, *by_steps.values()):
        for held, own in zip(held_out, starts, strict=True):
            log_odds[held] = _rescaled(log_odds[held], own.spread, final.spread)
    return OutOfFold(rows, folds, honest, by_steps), supported


def _rescaled(log_odds: Array, own_spread: Array, other_spread: Array) -> Array:
    """Another fit's log-odds at the same place in the cohort.

    Two fits differ in level and spread, so one threshold flags different shares under them.
    """
    own, first = np.unique(own_spread, return_index=True)
    return np.asarray(log_odds + np.interp(log_odds, own, other_spread[first] - own))


def supported_steps(labels: Array, weights: Array, by_steps: dict[int, Array]) -> int:
    """The number of steps with the surest gain over the start; none if no gain is sure.

    EM does not know how the charts were picked, so a gain on them may be a loss in the cohort.
    """
    if len(np.unique(labels[weights > 0])) < 2:
        return 0
    shares, start_losses = weights / weights.sum(), log_losses(labels, by_steps[0])
    start_auc = roc_auc_score(labels, by_steps[0], sample_weight=weights)
    best, best_gain = 0, 0.0
    for steps, log_odds in by_steps.items():
        gains = start_losses - log_losses(labels, log_odds)
        gain = shares @ gains
        sure_gain = gain - REQUIRED_EVIDENCE * np.linalg.norm(shares * (gains - gain))
        if (
            sure_gain > best_gain + _NEGLIGIBLE_GAIN
            and roc_auc_score(labels, log_odds, sample_weight=weights) >= start_auc
        ):
            best, best_gain = steps, sure_gain
    return best


def _checkpoints(max_steps: int) -> list[int]:
    """0, 1, 2, 4, 8 … max_steps"""
    return sorted({0, max_steps, *(2**power for power in range(int(max_steps).bit_length()))})
