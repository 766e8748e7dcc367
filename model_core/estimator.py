"""`Score`: the public estimator, in the manner of scikit-learn."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags, column_or_1d

from model_core.datatypes import (
    UNLABELLED,
    Array,
    CohortArrays,
    Counts,
    Explanation,
    InputError,
    Phenotypes,
    Progress,
    Theta,
)
from model_core.inputs import checks
from model_core.inputs.column_names import ColumnNames, as_row
from model_core.inputs.options import Covariance, Method, check_share, check_target
from model_core.latent.backends import FitRunner, open_backend
from model_core.parallel import single_threaded_blas
from model_core.report import recalibration
from model_core.report.evaluation import ReviewedCohort, evaluate_model
from model_core.sampling.active_learning import choose_charts
from model_core.scoring import serialisation
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.threshold import Threshold, threshold_of
from model_core.training import prepare, train


class Score(ClassifierMixin, TransformerMixin, BaseEstimator):
    """Semi-supervised phenotyping with a Poisson latent factor mixture.

    Parameters
    ----------
    method : `guarded`, or `paper` for the estimator as published.
    basis : V, (p, q). `paper` uses it, and the covariates, exactly as given.
    embeddings : pre-trained code embeddings, (p, d); a row of NaN for a code that has none.
    anchors : the codes that speak most directly of the phenotype, by position or by name.
        `I50*`, or a list of columns, is one anchor: the sum of those codes.
    rank : q, the length of the embedding.
    max_em_steps : zero gives the supervised start.
    covariance : the form of S; by default `full` for `guarded` and `diagonal` for `paper`.
    k_m, k_b : the paper's bounds K_M and K_B; off by default.
    prevalence : the share of cases in the cohort, if it is known. Mean γ is set to it.
    threshold, target_ppv, target_sensitivity : one of them, or else `target_specificity`, sets
        `threshold_`. With none of the four, it is set for the highest F1.
    pooling : whether `guarded` lets rare codes share rows of V in the sum of the rates, which
        bounds its cost.
    cross_validate : whether `report_` holds out-of-fold figures. By default only `guarded`
        does, since for `paper` it means five more fits. Without it `guarded` takes no EM steps.
    threads : by default, as many as the process may use.
    dask_scheduler : the address of a cluster to run the E-steps on.

    Attributes
    ----------
    theta_, basis_, offset_ : θ, V and o.
    code_effects_ : β. Code j has the log rate o_j + V_j · ξ + y β_j.
    anchor_terms_ : what the anchors add to the prior log-odds, or None. Its `log_odds` takes rows
        of transformed counts.
    threshold_ : γ at or above it is called a case.
    report_ : the evidence for or against the fit, ready for JSON.
    feature_names_in_ : the codes, if X was a DataFrame. Later frames, of counts and of
        covariates, are matched by name or refused.
    """

    # With metadata routing on, every step that takes covariates asks for them.
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("covariates", "groups", "sampling_weight", "sampling_stratum"), True
    )
    __metadata_request__predict: ClassVar = {"covariates": True}
    __metadata_request__predict_proba: ClassVar = {"covariates": True}
    __metadata_request__transform: ClassVar = {"covariates": True}
    __metadata_request__score: ClassVar = {"covariates": True}

    def __init__(
        self,
        method: Method = "guarded",
        *,
        basis: Any = None,
        embeddings: Any = None,
        anchors: Sequence[Any] = (),
        rank: int | None = None,
        max_em_steps: int = 20,
        covariance: Covariance | None = None,
        k_m: float | None = None,
        k_b: float | None = None,
        target_specificity: float | None = None,
        cross_validate: bool | None = None,
        seed: int = 0,
        threads: int | None = None,
        dask_scheduler: str | None = None,
        prevalence: float | None = None,
        threshold: float | None = None,
        target_ppv: float | None = None,
        target_sensitivity: float | None = None,
        pooling: bool = True,
    ) -> None:
        self.method = method
        self.basis = basis
        self.embeddings = embeddings
        self.anchors = anchors
        self.rank = rank
        self.max_em_steps = max_em_steps
        self.covariance = covariance
        self.k_m = k_m
        self.k_b = k_b
        self.target_specificity = target_specificity
        self.cross_validate = cross_validate
        self.seed = seed
        self.threads = threads
        self.dask_scheduler = dask_scheduler
        self.prevalence = prevalence
        self.threshold = threshold
        self.target_ppv = target_ppv
        self.target_sensitivity = target_sensitivity
        self.pooling = pooling

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        tags.input_tags.categorical = True  # scikit-learn's only tag for whole numbers
        tags.classifier_tags.multi_class = False
        tags.target_tags.required = False
        return tags

    def fit(
        self,
        X: Any,
        y: Any = None,
        covariates: Any = None,
        *,
        groups: Any = None,
        code_names: Sequence[str] | None = None,
        covariate_names: Sequence[str] | None = None,
        progress: Progress | None = None,
        sampling_weight: Any = None,
        sampling_stratum: Any = None,
        subgroups: Any = None,
    ) -> Self:
        """Fit to counts X (dense or sparse) and labels y: 1, 0, or -1/NaN for unlabelled.

        With anchors, y may be None. Cases with no controls are taken as a list of known cases.
        Rows with the same value in `groups` are one patient's, and stay within one fold.
        `sampling_weight` and `sampling_stratum` are those of `sample_charts`. `subgroups` maps a
        name to each row's level, for figures by level. `progress` is called with a stage and the
        fraction done.
        """
        if y is not None and np.asarray(y).shape[1:] == (1,):
            y = column_or_1d(y, warn=True)
        classes = checks.find_classes(y)
        codes = ColumnNames.of("counts", X, code_names)
        others = ColumnNames.of("covariates", covariates, covariate_names)
        cohort = checks.check_cohort(
            X,
            y,
            covariates,
            classes=classes,
            groups=groups,
            code_names=codes.names if code_names is None else code_names,
            covariate_names=others.names if covariate_names is None else covariate_names,
            sampling_weight=sampling_weight,
            sampling_stratum=sampling_stratum,
            subgroups=subgroups,
        )
        cohort, options, sums = prepare(cohort, self.get_params(), codes.names or ())
        if options.anchors and classes.tolist() != [0, 1]:
            raise InputError("anchors mark the cases, so label cases 1 and controls 0")
        with single_threaded_blas(), open_backend(self.threads, self.dask_scheduler) as backend:
            run = FitRunner(backend, progress or (lambda stage, fraction: None))
            model, report = train(cohort, options, sums, run)
        for warning in report["warnings"]:
            if warning["code"] == "not_converged":
                warnings.warn(warning["message"], ConvergenceWarning, stacklevel=2)
        return self._adopt(model, report, threshold_of(report), classes, (codes, others))

    def fit_transform(self, X: Any, y: Any = None, covariates: Any = None, **others: Any) -> Array:
        """Fit, and give Ê for the same rows."""
        return self.fit(X, y, covariates, **others).transform(X, covariates)

    def _adopt(
        self,
        model: FittedModel,
        report: dict[str, Any],
        threshold: Threshold,
        classes: Array,
        columns: tuple[ColumnNames, ColumnNames],
    ) -> Self:
        self._model = model
        self._codes, self._covariates = columns
        if self._codes.binding:
            self.feature_names_in_ = np.array(self._codes.names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self.theta_: Theta = model.theta
        self.basis_: Array = model.loadings.basis
        self.offset_: Array = model.loadings.offset
        self.code_effects_: Array = model.loadings.effects
        self.anchor_terms_ = model.anchor_terms
        self._fitted_threshold, self.threshold_ = threshold, threshold.value
        self.report_ = report
        self.classes_ = classes
        self.n_features_in_ = len(self.basis_)
        return self

    def _fitted(self) -> FittedModel:
        if not hasattr(self, "_model"):
            raise NotFittedError("this Score is not fitted yet; call fit first")
        return self._model

    def _threshold(self) -> Threshold:
        """The fitted one, unless the caller has set `threshold_` since."""
        if self.threshold_ == self._fitted_threshold.value:
            return self._fitted_threshold
        return Threshold.of_probability(self.threshold_)

    def _check_patients(self, X: Any, covariates: Any) -> tuple[Counts, Array]:
        n_covariates = len(self._fitted().scale.mean)
        counts = checks.check_counts(
            self._codes.in_order(X), self.n_features_in_, self._codes.names
        )
        covariates = self._covariates.in_order(covariates)
        return counts, checks.check_covariates(covariates, counts.shape[0], n_covariates)

    def phenotype(self, X: Any, covariates: Any = None, *, uncertainty: bool = False) -> Phenotypes:
        """γ and Ê for each row, which depend on that row and the model alone."""
        counts, covariates = self._check_patients(X, covariates)
        return self._model.phenotype(counts, covariates, uncertainty, self.threads)

    def _phenotype_or_warn(self, X: Any, covariates: Any) -> Phenotypes:
        scored = self.phenotype(X, covariates)
        if not scored.converged.all():
            message = f"the GVA problem of row {scored.converged.argmin()} has not converged"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return scored

    def predict_proba(self, X: Any, covariates: Any = None) -> Array:
        """(1 - γ, γ) for each row."""
        gamma = self._phenotype_or_warn(X, covariates).gamma
        return np.column_stack([1 - gamma, gamma])

    def predict(self, X: Any, covariates: Any = None) -> Array:
        """1 where γ reaches `threshold_`."""
        log_odds = self._phenotype_or_warn(X, covariates).log_odds
        return self.classes_[self._threshold().flags(log_odds).astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None) -> float:
        """The accuracy of `predict` on the labelled rows. `auc_scorer` suits a search better."""
        is_case = self.predict(X, covariates) == self.classes_[1]
        labels = checks.check_labels(np.ravel(y), len(is_case), self.classes_)
        known = labels != UNLABELLED
        if not known.any():
            raise InputError("there are no labels to score against")
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        return float(accuracy_score(labels[known], is_case[known], sample_weight=weights))

    def transform(self, X: Any, covariates: Any = None) -> Array:
        """Ê for each row."""
        return self._phenotype_or_warn(X, covariates).embedding

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """e1 … eq, as in a file of scores."""
        rank = self._fitted().loadings.rank
        if input_features is not None:
            if self._codes.binding and tuple(input_features) != self._codes.names:
                raise InputError("input_features is not equal to feature_names_in_")
            if len(input_features) != self.n_features_in_:
                raise InputError("input_features should have length equal to n_features_in_")
        return np.array([f"e{k}" for k in range(1, rank + 1)], dtype=object)

    def explain(self, x: Any, covariates: Any = None) -> Explanation:
        """One patient's log-odds, less those with a code removed or a covariate at its mean."""
        counts, covariates = self._check_patients(as_row(x), as_row(covariates))
        if counts.shape[0] != 1:
            raise InputError(f"explain takes one patient, not {counts.shape[0]}")
        return self._model.explain(counts, covariates)

    def suggest(self, X: Any, covariates: Any = None, *, count: int = 20, seed: int = 0) -> Array:
        """The indices of the `count` rows whose charts are most worth reviewing, best first."""
        if count < 1:
            raise InputError(f"count must be at least 1, not {count}")
        return choose_charts(self.phenotype(X, covariates), count, seed)

    def evaluate(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        *,
        prevalence: float | None = None,
        **rows: Any,
    ) -> dict[str, Any]:
        """The figures on new charts, for the cohort that X holds.

        `rows` may be `groups`, `sampling_weight`, `sampling_stratum`, `subgroups`, `code_names`
        and `covariate_names`, as in `fit`.
        """
        cohort, known = (
            self._check_cohort(X, y, covariates, rows),
            check_share(prevalence, "prevalence"),
        )
        review = ReviewedCohort.of(self._model, cohort, known, self.threads)
        anchored = self.report_.get("level", {}).get("share_with_anchor")
        target = replace(recalibration.target_of(self.report_), fixed=self._threshold())
        return evaluate_model(review, target, anchored)

    def recalibrate(
        self,
        X: Any = None,
        y: Any = None,
        covariates: Any = None,
        *,
        prevalence: float | None = None,
        threshold: float | None = None,
        target_ppv: float | None = None,
        target_sensitivity: float | None = None,
        target_specificity: float | None = None,
        **rows: Any,
    ) -> Self:
        """A copy at the level of new charts or of a prevalence, or with another threshold.

        Nothing is refitted. X, y and `rows` are as in `evaluate`.
        """
        model, known = self._fitted(), check_share(prevalence, "prevalence")
        wanted = {
            "threshold": threshold,
            "target_ppv": target_ppv,
            "target_sensitivity": target_sensitivity,
            "target_specificity": target_specificity,
        }
        target = check_target(wanted) if any(v is not None for v in wanted.values()) else None
        if target is not None and target_specificity is None:
            target = replace(target, specificity=self.report_["threshold"]["target_specificity"])
        cohort = None if X is None else self._check_cohort(X, y, covariates, rows)
        model, report = recalibration.recalibrate(
            model, self.report_, cohort, known, target, self.threads
        )
        columns = self._codes, self._covariates
        return copy(self)._adopt(model, report, threshold_of(report), self.classes_, columns)

    def _check_cohort(self, X: Any, y: Any, covariates: Any, rows: dict[str, Any]) -> CohortArrays:
        counts, covariates = self._check_patients(X, covariates)
        names = {"code_names": self._codes.names, "covariate_names": self._covariates.names}
        return checks.check_cohort(counts, y, covariates, classes=self.classes_, **names | rows)

    def to_state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """The fitted model as arrays and JSON-ready values, with no patient rows."""
        arrays, values = serialisation.export_model(self._fitted())
        for columns in (self._codes, self._covariates):
            if columns.binding:
                values[f"{columns.what}_columns"] = list(columns.names or ())
        if self.classes_.tolist() != [0, 1]:
            values["classes"] = self.classes_.tolist()
        return arrays, {
            **values,
            "method": self.method,
            "threshold": self.threshold_,
            "threshold_log_odds": self._threshold().log_odds,
            "report": self.report_,
        }

    @classmethod
    def from_state(cls, arrays: Mapping[str, Array], values: Mapping[str, Any]) -> Self:
        """The inverse of `to_state`. Refuses anything that is not a whole, valid model."""
        model, threshold = (
            serialisation.import_model(arrays, values),
            serialisation.import_threshold(values),
        )
        columns = (
            serialisation.import_columns(values, "counts", len(model.loadings.basis)),
            serialisation.import_columns(values, "covariates", len(model.scale.mean)),
        )
        classes = checks.find_classes(values.get("classes"))
        return cls(values["method"])._adopt(model, values["report"], threshold, classes, columns)
