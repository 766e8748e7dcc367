"""Fit the no-label models of a phenome, in blocks of phenotypes that have the same restriction."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from model_core.classifier.anchor_score import AnchorScore
from model_core.classifier.phenome import ExactModels, FirstOrderModels, PhenomeFitter
from model_core.classifier.priors import PRIORS
from model_core.counts import patients_per_code
from model_core.datatypes import Array
from model_core.inputs.checks import check_cohort
from model_core.inputs.options import FitOptions, check_options
from model_core.latent.streaming import stream
from model_core.parallel import row_slices
from model_core.report.chart_metrics import report_without_charts
from model_core.report.patient_list import CohortScores
from model_core.scoring.threshold import Threshold
from model_core.validation.folds import sample_rows
from score_ehr.errors import CohortError, quote
from score_ehr.features.encoding import EncodedCohort
from score_ehr.features.restriction import Restriction
from score_ehr.options import TrainingConfig
from score_ehr.persistence.shared_part import SharedPart
from score_ehr.report.phenome_summary import FirstOrderError
from score_ehr.workflows.train import new_estimator
from score_ehr.workflows.training_input import value_arguments

_BLOCK = 32
# The first-order error is measured on this many phenotypes, random rows and rows with an anchor.
_CHECKED_PHENOTYPES, _CHECKED_ROWS, _CHECKED_ANCHORED_ROWS = 20, 1000, 500
_NUMERICAL_FAILURE = "Its fit failed numerically."


@dataclass(frozen=True)
class FittedPhenotype:
    threshold: Threshold
    with_anchor: int
    is_eligible: Array  # for each row. Phenotypes with the same restriction share the array
    notes: list[str]


@dataclass
class FittedPhenome:
    """`phenotypes` are in the order in which `blocks` score them."""

    phenotypes: dict[str, FittedPhenotype] = field(default_factory=dict)
    blocks: list[FirstOrderModels | ExactModels] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    # For each phenotype that was checked: the errors in γ, and the number of flags that differ.
    checks: list[tuple[Array, int]] = field(default_factory=list)

    def add(self, other: "FittedPhenome") -> None:
        self.phenotypes |= other.phenotypes
        self.blocks += other.blocks
        self.failures |= other.failures
        self.checks += other.checks

    def error(self) -> FirstOrderError | None:
        if not self.checks:
            return None
        errors = np.concatenate([errors for errors, _ in self.checks])
        return FirstOrderError(
            phenotypes=len(self.checks),
            scores=len(errors),
            largest=float(errors.max()),
            mean=float(errors.mean()),
            changed_flags=sum(changed for _, changed in self.checks),
        )


@dataclass(frozen=True)
class PhenomeInput:
    shared: SharedPart
    encoded: EncodedCohort
    groups: Array | None  # the patient of each row
    patients: Mapping[str, int]  # the number with an anchor in the whole cohort, by phenotype
    min_cases: int
    first_order: bool


def fit_phenome(
    data: PhenomeInput,
    configs: Mapping[str, TrainingConfig],
    threads: int | None,
    on_done: Callable[[float], None],
) -> FittedPhenome:
    by_restriction: dict[tuple[str, ...], dict[str, int]] = defaultdict(dict)
    columns = data.shared.without_anchors.code_lookup.model_columns
    for name, config in configs.items():
        by_restriction[tuple(config.restrict)][name] = columns[config.anchors[0]][0]
    # The checked phenotypes range from the rarest to the most common.
    ranked = sorted(configs, key=data.patients.__getitem__)
    checked = {ranked[round(k)] for k in np.linspace(0, len(ranked) - 1, _CHECKED_PHENOTYPES)}
    fitted = FittedPhenome()
    for entries, members in by_restriction.items():
        try:
            group = _EligibleRows(data, entries, checked)
        except CohortError as error:
            fitted.failures |= dict.fromkeys(members, error.message)
            continue
        pairs = list(members.items())
        blocks = [(dict(pairs[part]),) for part in row_slices(len(pairs), _BLOCK)]
        for block in stream(_EligibleRows.fit, group, blocks, threads):
            fitted.add(block)
            on_done((len(fitted.phenotypes) + len(fitted.failures)) / len(configs))
    return fitted


class _EligibleRows:
    """The rows that meet one restriction, on which its phenotypes are fitted."""

    def __init__(self, data: PhenomeInput, entries: tuple[str, ...], checked: set[str]) -> None:
        features, encoded = data.shared.without_anchors, data.encoded
        self._data, self._checked = data, checked
        self._restriction = restriction = Restriction(entries, features.covariates)
        self._is_eligible = rows = restriction.eligible(encoded.covariates)
        if not rows.any():
            raise CohortError(f"No patient meets the restriction {quote(restriction.description)}.")
        values = value_arguments(features)
        cohort = check_cohort(
            encoded.counts if rows.all() else encoded.counts[rows],
            None,
            encoded.covariates[rows],
            groups=None if data.groups is None else data.groups[rows],
            value_columns=values["value_columns"],
        )
        parameters = new_estimator(data.shared.config, 1).get_params() | values
        self._options: FitOptions = check_options(parameters, (), cohort.code_names)
        self._patients = patients_per_code(cohort.counts, cohort.groups)
        self._fitter = PhenomeFitter(cohort, self._options, data.shared.fit)

    def fit(self, columns: Mapping[str, int]) -> FittedPhenome:
        fitted = FittedPhenome()
        enough = [j for j in columns.values() if self._patients[j] >= self._data.min_cases]
        scores, kept, models = self._fitter.anchor_scores(enough), [], []
        for name, column in columns.items():
            if column not in enough:
                fitted.failures[name] = (
                    f"Fewer than {self._data.min_cases:,} of the patients who have it meet the "
                    f"restriction {quote(self._restriction.description)}."
                )
                continue
            score, model = scores.get(column), None
            needs_model = name in self._checked or not self._data.first_order
            if score is not None and needs_model:
                model = self._fitter.exact_model(column, score)
            if score is None or (needs_model and model is None):
                fitted.failures[name] = _NUMERICAL_FAILURE
                continue
            fitted.phenotypes[name] = phenotype = self._describe(name, column, score)
            kept.append(score)
            if model is not None:
                models.append(model)
                if self._data.first_order:
                    fitted.checks.append(self._check(score, ExactModels([model]), phenotype))
        if kept:
            is_exact = not self._data.first_order
            fitted.blocks.append(ExactModels(models) if is_exact else FirstOrderModels.of(kept))
        return fitted

    def _describe(self, name: str, column: int, score: AnchorScore) -> FittedPhenotype:
        cohort = CohortScores(score.log_odds, np.ones(len(score.log_odds)))
        chosen = report_without_charts(cohort, self._options.target)["threshold"]
        patients, notes = int(self._patients[column]), []
        if excluded := self._data.patients[name] - patients:
            notes.append(f"{excluded:,} patients with an anchor do not meet the restriction.")
        if score.terms and not score.terms.weights[1]:
            notes.append("The other codes do not predict the anchor, so they are not used.")
        if score.anchored.mean() > (limit := PRIORS.max_assumed_prevalence):
            notes.append(f"Most patients have an anchor. The prevalence is set to {limit:.0%}.")
        if not chosen["target_met"]:
            notes.append("No threshold meets the target.")
        threshold = Threshold.of_probability(chosen["value"])
        return FittedPhenotype(threshold, patients, self._is_eligible, notes)

    def _check(
        self, score: AnchorScore, exact: ExactModels, phenotype: FittedPhenotype
    ) -> tuple[Array, int]:
        data, seed = self._fitter.data, self._options.seed
        rows = np.union1d(
            sample_rows(np.arange(len(score.anchored)), _CHECKED_ROWS, seed),
            sample_rows(np.flatnonzero(score.anchored), _CHECKED_ANCHORED_ROWS, seed),
        )
        rough, true = (
            models.log_odds(data.values[rows], data.design[rows])[0][0]
            for models in (FirstOrderModels.of([score]), exact)
        )
        flags = phenotype.threshold.flags
        return np.abs(expit(rough) - expit(true)), int((flags(rough) != flags(true)).sum())
