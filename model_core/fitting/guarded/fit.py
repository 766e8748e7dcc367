"""The `guarded` method: a start that cannot drift, then only as much EM as the labels support."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from sklearn.metrics import roc_auc_score

from model_core.evidence.folds import (
    MAX_VALIDATED_ROWS,
    log_losses,
    make_folds,
    sample_labelled,
    with_unlabelled,
)
from model_core.evidence.outcome import Fit, OutOfFold
from model_core.fitting.em import EM, Point
from model_core.fitting.expectation import Problem, Shard
from model_core.fitting.guarded.background import Background, fit_background
from model_core.fitting.guarded.supervised_start import SupervisedStart
from model_core.fitting.shards import Run
from model_core.model.fitted import Model
from model_core.options import Options
from model_core.parallel import map_in_threads
from model_core.records import UNLABELLED, Array, Cohort

MAX_REGRESSED_ROWS = 20_000
# EM sees about this many rows' worth of weight, in the folds and in the final fit alike.
EM_ROWS = 1000
# Steps are kept only if they lower the log loss by this many standard errors.
REQUIRED_EVIDENCE = 2.0
_NEGLIGIBLE_GAIN = 0.002


def fit_guarded(cohort: Cohort, options: Options, run: Run) -> Fit:
    background = fit_background(cohort, options, run)
    run.progress("supervised start", 0.55)
    labelled = sample_labelled(cohort.labels, MAX_REGRESSED_ROWS, options.seed)
    starter = SupervisedStart(background, labelled, options)

    def start(rows: Array) -> Model:
        return starter.fit(rows, cohort.labels[rows])

    model = start(labelled)
    validated = labelled[sample_labelled(cohort.labels[labelled], MAX_VALIDATED_ROWS, options.seed)]
    sample = with_unlabelled(cohort, validated, EM_ROWS, options.seed)
    out_of_fold, steps = None, 0
    if options.cross_validate:
        out_of_fold = _cross_validate(background, start, cohort, validated, sample, options, run)
    if out_of_fold is not None:
        steps = supported_steps(cohort.labels[validated], out_of_fold.by_steps)

    # With no step to take, the sample is enough to state the objective.
    everyone = background.shard(np.arange(len(cohort.labels)) if steps else sample, model)
    n_unlabelled = int(np.count_nonzero(everyone.labels == UNLABELLED))
    weight = (len(sample) - len(validated)) / max(n_unlabelled, 1)
    trace = _em(model, everyone, weight, options, run).run(
        model.theta, steps, 0.0, on_step=lambda done: run.progress("EM", 0.85 + 0.1 * done)
    )
    unconverged = [] if background.trace.converged else ["the fit without labels"]
    stopped = _why_stopped(steps, out_of_fold, options)
    return Fit(replace(model, theta=trace.theta), trace, stopped, out_of_fold, unconverged)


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


def _em(model: Model, shard: Shard, unlabelled_weight: float, options: Options, run: Run) -> EM:
    bound = options.coefficient_bound(model.loadings.basis, shard.design)
    problem = Problem(model.loadings, mixture=True, unlabelled_weight=unlabelled_weight)
    return EM(problem, shard, run.backend, bound)


@dataclass
class _Fold:
    """One fold's EM, advanced a few steps at a time."""

    model: Model
    held_out: Shard
    points: Iterator[Point]
    steps: int = -1

    def log_odds_after(self, steps: int) -> Array:
        while steps and self.steps < steps:
            self.model, self.steps = (
                replace(self.model, theta=next(self.points).theta),
                self.steps + 1,
            )
        return self.model.solve(self.held_out.totals, self.held_out.design)[1]


def _cross_validate(
    background: Background,
    start: Callable[[Array], Model],
    cohort: Cohort,
    rows: Array,
    sample: Array,
    options: Options,
    run: Run,
) -> OutOfFold | None:
    """Everything that reads a label is redone in each fold. `sample` begins with `rows`."""
    labels = cohort.labels[rows]
    folds = make_folds(labels, cohort.groups[rows], options.seed)
    if folds is None:
        return None
    run.progress("cross-validation", 0.6)
    held_out = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
    starts = map_in_threads(lambda held: start(np.delete(rows, held)), held_out, options.threads)
    runs = []
    for held, model in zip(held_out, starts, strict=True):
        shard = background.shard(sample, model).hide_labels(held)
        points = _em(model, shard, 1.0, options, run).iterate(model.theta)
        runs.append(_Fold(model, shard.take(held), points))

    by_steps: dict[int, Array] = {}
    losses: list[float] = []
    for steps in _checkpoints(options.max_em_steps):
        run.progress("cross-validation", 0.7 + 0.15 * steps / (options.max_em_steps + 1))
        by_steps[steps] = np.empty(len(rows))
        for held, fold_run in zip(held_out, runs, strict=True):
            by_steps[steps][held] = fold_run.log_odds_after(steps)
        losses.append(log_losses(labels, by_steps[steps]).mean())
        if steps and losses[-1] > losses[-2] - _NEGLIGIBLE_GAIN:
            break

    # Each fold is reported at the number of steps that the other folds would have chosen.
    honest = np.empty(len(rows))
    for held in held_out:
        others = {steps: np.delete(log_odds, held) for steps, log_odds in by_steps.items()}
        honest[held] = by_steps[supported_steps(np.delete(labels, held), others)][held]
    return OutOfFold(rows, folds, honest, by_steps)


def _checkpoints(max_steps: int) -> list[int]:
    """0, 1, 2, 4, 8 … max_steps"""
    return sorted({0, max_steps, *(2**power for power in range(int(max_steps).bit_length()))})


def _why_stopped(steps: int, out_of_fold: OutOfFold | None, options: Options) -> str:
    if steps == options.max_em_steps:
        return "it reached max_em_steps"
    if out_of_fold is None:
        return "without cross-validation, no step can be shown to help"
    return f"cross-validation showed no sure gain from {'further' if steps else 'any'} steps"
