"""Out-of-fold log-odds of the supervised start and of EM from it, and the steps they support."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from sklearn.metrics import roc_auc_score

from model_core.evidence.folds import log_losses
from model_core.evidence.outcome import OutOfFold
from model_core.fitting.em import EM
from model_core.fitting.expectation import Problem, Shard
from model_core.fitting.guarded.background import Background
from model_core.fitting.guarded.supervised_start import Start
from model_core.fitting.shards import Run
from model_core.model.fitted import Model
from model_core.options import Options
from model_core.parallel import map_in_threads
from model_core.records import UNLABELLED, Array, Theta

# Steps are kept only if they lower the log loss by this many standard errors.
REQUIRED_EVIDENCE = 2.0
_NEGLIGIBLE_GAIN = 0.002


def em_for(model: Model, shard: Shard, unlabelled_weight: float, options: Options, run: Run) -> EM:
    bound = options.coefficient_bound(model.loadings.basis, shard.design)
    problem = Problem(model.loadings, mixture=True, unlabelled_weight=unlabelled_weight)
    return EM(problem, shard, run.backend, bound)


@dataclass
class _Fold:
    """One fold's EM, advanced a few steps at a time."""

    model: Model
    rows: Array
    thetas: Iterator[Theta]
    steps: int = 0

    def log_odds_after(self, steps: int, background: Background) -> Array:
        while self.steps < steps:
            self.model = replace(self.model, theta=next(self.thetas))
            self.steps += 1
        tamed = background.tamed
        return self.model.solve(tamed.values[self.rows], tamed.design[self.rows])[1]


def cross_validate(
    background: Background,
    start: Callable[[Array], Start],
    final: Start,
    sample: Array,
    labels: Array,
    folds: Array,
    options: Options,
    run: Run,
) -> tuple[OutOfFold, int]:
    """Everything that reads a label is redone in each fold. Also gives the steps to keep.

    EM runs on the rows `sample`, of which the first have `labels` and `folds`.
    """
    rows = sample[: len(labels)]
    run.progress("cross-validation", 0.6)
    held_out = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
    starts = map_in_threads(lambda held: start(np.delete(rows, held)), held_out, options.threads)
    known = np.pad(labels, (0, len(sample) - len(rows)), constant_values=UNLABELLED)
    runs = []
    for held, model in zip(held_out, (each.model for each in starts), strict=True):
        shard = background.shard(sample, model, known).hide_labels(held)
        thetas = em_for(model, shard, 1.0, options, run).steps(model.theta)
        runs.append(_Fold(model, rows[held], thetas))

    by_steps: dict[int, Array] = {}
    losses: list[float] = []
    for steps in _checkpoints(options.max_em_steps if 0 < labels.sum() < len(labels) else 0):
        run.progress("cross-validation", 0.7 + 0.15 * steps / (options.max_em_steps + 1))
        by_steps[steps] = np.empty(len(rows))
        for held, fold_run in zip(held_out, runs, strict=True):
            by_steps[steps][held] = fold_run.log_odds_after(steps, background)
        losses.append(log_losses(labels, by_steps[steps]).mean())
        if steps and losses[-1] > losses[-2] - _NEGLIGIBLE_GAIN:
            break

    # Each fold is reported at the number of steps that the other folds would have chosen.
    honest = np.empty(len(rows))
    for held in held_out:
        others = {steps: np.delete(log_odds, held) for steps, log_odds in by_steps.items()}
        honest[held] = by_steps[supported_steps(np.delete(labels, held), others)][held]
    supported = supported_steps(labels, by_steps)
    # The threshold is chosen on these and used with the final fit. No fold's order changes.
    for log_odds in (honest, *by_steps.values()):
        for held, own in zip(held_out, starts, strict=True):
            log_odds[held] = own.on_scale_of(final, log_odds[held])
    return OutOfFold(rows, folds, honest, by_steps), supported


def supported_steps(labels: Array, by_steps: dict[int, Array]) -> int:
    """The number of steps with the surest gain over the start; none if no gain is sure."""
    if len(np.unique(labels)) < 2:
        return 0
    start_losses, start_auc = log_losses(labels, by_steps[0]), roc_auc_score(labels, by_steps[0])
    best, best_gain = 0, 0.0
    for steps, log_odds in by_steps.items():
        gains = start_losses - log_losses(labels, log_odds)
        sure_gain = gains.mean() - REQUIRED_EVIDENCE * gains.std() / np.sqrt(len(gains))
        if (
            sure_gain > best_gain + _NEGLIGIBLE_GAIN
            and roc_auc_score(labels, log_odds) >= start_auc
        ):
            best, best_gain = steps, sure_gain
    return best


def _checkpoints(max_steps: int) -> list[int]:
    """0, 1, 2, 4, 8 … max_steps"""
    return sorted({0, max_steps, *(2**power for power in range(int(max_steps).bit_length()))})
