"""`Score`, the public estimator. It follows scikit-learn's conventions."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags, column_or_1d

from model_core.datatypes import (
    UNLABELLED,
    Array,
    CohortArrays,
    Counts,
    CountsLike,
    Explanation,
    InputError,
    Phenotypes,
    Progress,
    Subgroups,
    Theta,
)
from model_core.diagnostics import ModelWarning
from model_core.inputs import checks
from model_core.inputs.column_names import ColumnNames, as_row
from model_core.inputs.options import check_proportion, check_target
from model_core.latent.backends import FitRunner, open_backend
from model_core.latent.label_free_fit import LabelFreeFit
from model_core.parallel import single_threaded_blas
from model_core.parameters import FitKeywords, RowMetadata, ScoreParameters
from model_core.report import recalibration
from model_core.report.evaluation import ReviewedCohort, evaluate_model
from model_core.report.schema import FitReport, ModelEvaluation
from model_core.sampling.active_learning import choose_charts
from model_core.scoring import serialisation
from model_core.scoring.fitted_model import FittedModel
from model_core.scoring.levels import predicted_levels
from model_core.scoring.threshold import Threshold, threshold_from_report
from model_core.training import fit_label_free, prepare, train


class Score(ScoreParameters, ClassifierMixin, TransformerMixin, BaseEstimator):
    """Semi-supervised phenotyping with a Poisson latent factor mixture.

    The model gives each patient γ, the probability of being a case, and an embedding Ê. In the
    shapes below, n is the number of patients, p of codes and r of covariates, and q is the rank.

    Parameters
    ----------
    method : {"guarded", "paper"}, default="guarded"
        `paper` is the estimator as published. `guarded` takes EM steps only if cross-validation
        shows that they help.
    basis : array-like of shape (p, q), optional
        The basis V. With it, `paper` uses V and the covariates without rescaling them. It cannot
        be combined with `embeddings`, `rank` or `anchors`.
    embeddings : array-like of shape (p, d), optional
        Pre-trained code embeddings, with a row of NaN for a code that has none.
    anchors : sequence, default=()
        The codes that indicate the phenotype most directly, by column index or by name. A pattern
        such as `I50*`, or a list of columns, is one anchor: the sum of those codes.
    rank : int, optional
        q, the length of the patient embedding.
    max_em_steps : int, default=20
        The maximum number of EM steps after the supervised start. It may be zero.
    covariance : {"full", "diagonal"}, optional
        The form of each patient's posterior covariance S. The default is `full` for `guarded` and
        `diagonal` for `paper`.
    k_m, k_b : float, optional
        The paper's bounds K_M and K_B. By default there are no bounds.
    target_specificity : float, optional
        Choose the threshold for this specificity, unless `threshold` or another target is set.
    cross_validate : bool, optional
        Whether `report_` includes out-of-fold metrics. The default is true only for `guarded`,
        because `paper` needs five more fits. Without cross-validation `guarded` takes no EM steps.
    seed : int, default=0
        The seed for all random numbers in the fit.
    threads : int, optional
        The number of threads. The default is the number of cores available to the process.
    dask_scheduler : str, optional
        The address of a Dask cluster on which to run the E-steps.
    prevalence : float, optional
        The proportion of cases in the cohort, if it is known. Mean γ is calibrated to it.
    threshold, target_ppv, target_sensitivity : float, optional
        A fixed threshold on γ, or the PPV or sensitivity to choose it for. Set at most one. With
        none of them and no `target_specificity`, the threshold is chosen for the highest F1.
    pooling : bool, default=True
        Whether `guarded` lets rare codes share rows of V in the sum of the rates. This limits the
        cost of a large vocabulary.
    value_columns : sequence of int, default=()
        The columns that say how high or how low a lab value is. Unlike counts, they may be
        fractional.
    graded_anchors : sequence of int, default=()
        Value columns that support the anchors: the larger the entry, the more likely the
        phenotype. Unlike an anchor, an entry above zero is not in itself a sign of a case.
    levels : sequence of str, optional
        The names of a graded phenotype's levels, lowest first. A label is then the number of a
        level, counted from 0, and γ is the probability of any level above the lowest.

    Attributes
    ----------
    theta_ : Theta
        The fitted parameters θ.
    basis_ : ndarray of shape (p, q)
        The basis V.
    offset_ : ndarray of shape (p,)
        The offsets o.
    code_effects_ : ndarray of shape (p,)
        The class effects β. Code j has the log rate o_j + V_j · ξ + y β_j.
    anchor_terms_ : AnchorTerms or None
        The anchors' contribution to the prior log-odds. Its `log_odds` method takes rows of
        transformed counts.
    threshold_ : float
        A patient whose γ is at least this value is predicted to be a case.
    report_ : FitReport
        A dict of the fit's metrics and warnings. It can be written as JSON.
    classes_ : ndarray
        The label of a control and the label of a case, or the numbers of the `levels`.
    levels_ : Levels or None
        The `names` of the levels, and the `cut_points` of those above the lowest.
    n_features_in_ : int
        The number of codes.
    feature_names_in_ : ndarray of shape (p,)
        The codes, if X was a DataFrame. Later frames of counts and of covariates are then matched
        by column name, and rejected if the names differ.

    Examples
    --------
    >>> from model_core import Score, simulate_ehr
    >>> ehr = simulate_ehr(n_patients=300, n_labelled=60)
    >>> model = Score(anchors=["PheCode:428*"], rank=4, cross_validate=False)
    >>> model = model.fit(ehr.counts, ehr.labels, ehr.covariates, code_names=ehr.codes)
    >>> scores = model.phenotype(ehr.counts, ehr.covariates)
    >>> scores.gamma.shape, scores.embedding.shape
    ((300,), (300, 4))
    """

    # With metadata routing enabled, every method that takes covariates requests them.
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("covariates", "groups", "sampling_weight", "sampling_stratum"), True
    )
    __metadata_request__predict: ClassVar = {"covariates": True}
    __metadata_request__predict_proba: ClassVar = {"covariates": True}
    __metadata_request__transform: ClassVar = {"covariates": True}
    __metadata_request__score: ClassVar = {"covariates": True}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        tags.input_tags.categorical = True  # scikit-learn's only tag for whole numbers
        tags.classifier_tags.multi_class = False
        tags.target_tags.required = False
        return tags

    def fit(
        self,
        X: CountsLike,
        y: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        code_names: Sequence[str] | None = None,
        covariate_names: Sequence[str] | None = None,
        progress: Progress | None = None,
        sampling_weight: ArrayLike | None = None,
        sampling_stratum: ArrayLike | None = None,
        subgroups: Subgroups | None = None,
        label_free: LabelFreeFit | None = None,
    ) -> Self:
        """Fit the model to a cohort.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, p)
            The count of each code for each row.
        y : array-like of shape (n,), optional
            1 for a case, 0 for a control, and -1 or NaN for an unlabelled row. It may be omitted
            if there are anchors. Cases without any controls are treated as a list of known cases.
            With `levels`, it holds the number of each row's level.
        covariates : array-like of shape (n, r), optional
            Numeric covariates, such as age.
        groups : array-like of shape (n,), optional
            The patient of each row. A patient's rows stay in the same cross-validation fold.
        code_names, covariate_names : sequence of str, optional
            The column names, if the tables are not DataFrames.
        progress : callable, optional
            Called with the name of the current stage and the fraction of the fit that is done.
        sampling_weight, sampling_stratum : array-like of shape (n,), optional
            The sampling design of the charts, as `sample_charts` returns it.
        subgroups : DataFrame or mapping, optional
            Categorical columns. The report gives metrics for each of their categories.
        label_free : LabelFreeFit, optional
            The result of `fit_label_free`, to use instead of repeating that part of the fit.

        Returns
        -------
        Score
            This estimator, fitted.

        Raises
        ------
        InputError
            If a parameter or the data is invalid.
        """
        if y is not None and np.asarray(y).shape[1:] == (1,):
            y = column_or_1d(y, warn=True)
        n_levels = len(checks.check_level_names(self.levels))
        classes = np.arange(n_levels) if n_levels else checks.find_classes(y)
        code_columns = ColumnNames.of("counts", X, code_names)
        covariate_columns = ColumnNames.of("covariates", covariates, covariate_names)
        cohort = checks.check_cohort(
            X,
            y,
            covariates,
            classes=classes,
            n_levels=n_levels,
            groups=groups,
            code_names=code_columns.names if code_names is None else code_names,
            covariate_names=covariate_columns.names if covariate_names is None else covariate_names,
            sampling_weight=sampling_weight,
            sampling_stratum=sampling_stratum,
            subgroups=subgroups,
            value_columns=self.value_columns,
        )
        cohort, options, sums = prepare(cohort, self.get_params(), code_columns.names or ())
        if options.anchors and classes[:2].tolist() != [0, 1]:
            raise InputError("when there are anchors, label cases 1 and controls 0")
        with self._runner(progress) as runner:
            model, report = train(cohort, options, sums, runner, label_free)
        for warning in report["warnings"]:
            if warning["code"] == ModelWarning.not_converged.name:
                warnings.warn(warning["message"], ConvergenceWarning, stacklevel=2)
        return self._set_fitted_state(
            model, report, threshold_from_report(report), classes, (code_columns, covariate_columns)
        )

    def fit_label_free(
        self,
        X: CountsLike,
        covariates: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        progress: Progress | None = None,
    ) -> LabelFreeFit:
        """Fit only the part that all phenotypes of a cohort share. This estimator is unchanged.

        The arguments are those of `fit`, which takes the result as `label_free`.
        """
        cohort = checks.check_cohort(
            X, None, covariates, groups=groups, value_columns=self.value_columns
        )
        with self._runner(progress) as runner:
            return fit_label_free(cohort, self.get_params(), runner)

    @contextmanager
    def _runner(self, progress: Progress | None) -> Iterator[FitRunner]:
        with single_threaded_blas(), open_backend(self.threads, self.dask_scheduler) as backend:
            yield FitRunner(backend, progress or (lambda stage, fraction: None))

    def fit_transform(
        self,
        X: CountsLike,
        y: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        **others: Unpack[FitKeywords],
    ) -> Array:
        """Fit the model as `fit` does, and return the embedding Ê of the same rows."""
        return self.fit(X, y, covariates, **others).transform(X, covariates)

    def _set_fitted_state(
        self,
        model: FittedModel,
        report: FitReport,
        threshold: Threshold,
        classes: Array,
        columns: tuple[ColumnNames, ColumnNames],
    ) -> Self:
        self._model = model
        self._codes, self._covariates = columns
        if self._codes.required:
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
        self.levels_ = model.levels
        self.classes_ = classes if model.levels is None else np.arange(len(model.levels.names))
        self.n_features_in_ = len(self.basis_)
        return self

    def _fitted_model(self) -> FittedModel:
        if not hasattr(self, "_model"):
            raise NotFittedError("this Score is not fitted yet; call fit first")
        return self._model

    def _threshold(self) -> Threshold:
        """Return the fitted threshold, or the caller's if they have since set `threshold_`."""
        if self.threshold_ == self._fitted_threshold.value:
            return self._fitted_threshold
        return Threshold.of_probability(self.threshold_)

    def _check_patients(self, X: CountsLike, covariates: ArrayLike | None) -> tuple[Counts, Array]:
        n_covariates = len(self._fitted_model().scale.mean)
        counts = checks.check_counts(
            self._codes.reorder(X),
            self.n_features_in_,
            self._codes.names,
            self._model.value_columns,
        )
        covariates = self._covariates.reorder(covariates)
        return counts, checks.check_covariates(covariates, counts.shape[0], n_covariates)

    def phenotype(
        self, X: CountsLike, covariates: ArrayLike | None = None, *, uncertainty: bool = False
    ) -> Phenotypes:
        """Score each row. A row's result does not depend on the other rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, p)
            The code counts.
        covariates : array-like of shape (n, r), optional
            Required if the model was fitted with covariates.
        uncertainty : bool, default=False
            Whether to compute the standard deviations of the embedding too.

        Returns
        -------
        Phenotypes
            γ, the embedding Ê and quality flags for each row.
        """
        counts, covariates = self._check_patients(X, covariates)
        return self._model.phenotype(counts, covariates, uncertainty, self.threads)

    def _phenotype_or_warn(self, X: CountsLike, covariates: ArrayLike | None) -> Phenotypes:
        scored = self.phenotype(X, covariates)
        if not scored.converged.all():
            message = f"the score of row {scored.converged.argmin()} did not converge"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return scored

    def predict_proba(self, X: CountsLike, covariates: ArrayLike | None = None) -> Array:
        """Return each row's class probabilities: (1 - γ, γ), or one for each of the `levels`."""
        scored = self._phenotype_or_warn(X, covariates)
        if scored.level_probabilities is not None:
            return scored.level_probabilities
        return np.column_stack([1 - scored.gamma, scored.gamma])

    def predict(self, X: CountsLike, covariates: ArrayLike | None = None) -> Array:
        """Return each row's predicted class, which is a case if γ is at least `threshold_`.

        With more than two `levels`, it is the level that is nearest to the expected level.
        """
        log_odds = self._phenotype_or_warn(X, covariates).log_odds
        if self.levels_ is not None and len(self.classes_) > 2:
            return predicted_levels(log_odds, self.levels_.cut_points)
        return self.classes_[self._threshold().flags(log_odds).astype(int)]

    def score(
        self,
        X: CountsLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
    ) -> float:
        """Return the accuracy of `predict` on the labelled rows.

        For a parameter search, `auc_scorer` is a better criterion.
        """
        predicted = self.predict(X, covariates)
        predicted = np.searchsorted(self.classes_, predicted)
        labels = checks.class_numbers(np.ravel(y), len(predicted), self.classes_)
        is_labelled = labels != UNLABELLED
        if not is_labelled.any():
            raise InputError("there are no labels to score against")
        weights = None if sample_weight is None else np.asarray(sample_weight)[is_labelled]
        return float(
            accuracy_score(labels[is_labelled], predicted[is_labelled], sample_weight=weights)
        )

    def transform(self, X: CountsLike, covariates: ArrayLike | None = None) -> Array:
        """Return the embedding Ê of each row, with shape (n, q)."""
        return self._phenotype_or_warn(X, covariates).embedding

    def get_feature_names_out(self, input_features: Collection[str] | None = None) -> Array:
        """Return the names of the embedding's columns, e1 to eq."""
        rank = self._fitted_model().loadings.rank
        if input_features is not None:
            if self._codes.required and tuple(input_features) != self._codes.names:
                raise InputError("input_features is not equal to feature_names_in_")
            if len(input_features) != self.n_features_in_:
                raise InputError("input_features should have length equal to n_features_in_")
        return np.array([f"e{k}" for k in range(1, rank + 1)], dtype=object)

    def explain(self, x: CountsLike, covariates: ArrayLike | None = None) -> Explanation:
        """Compute how much each code and covariate contributes to one patient's log-odds.

        Parameters
        ----------
        x : array-like of shape (p,) or (1, p)
            The patient's code counts.
        covariates : array-like of shape (r,) or (1, r), optional
            The patient's covariates.

        Returns
        -------
        Explanation
            The decrease in log-odds when a code is removed, or a covariate is set to its mean.
        """
        counts, covariates = self._check_patients(as_row(x), as_row(covariates))
        if counts.shape[0] != 1:
            raise InputError(f"explain takes one patient, not {counts.shape[0]}")
        return self._model.explain(counts, covariates)

    def suggest(
        self, X: CountsLike, covariates: ArrayLike | None = None, *, count: int = 20, seed: int = 0
    ) -> Array:
        """Return the indices of the `count` most useful rows to review, best first."""
        if count < 1:
            raise InputError(f"count must be at least 1, not {count}")
        return choose_charts(self.phenotype(X, covariates), count, seed)

    def evaluate(
        self,
        X: CountsLike,
        y: ArrayLike,
        covariates: ArrayLike | None = None,
        *,
        prevalence: float | None = None,
        **rows: Unpack[RowMetadata],
    ) -> ModelEvaluation:
        """Measure the model's performance on newly reviewed charts.

        Parameters
        ----------
        X, y, covariates : array-like
            The cohort that the metrics should describe, with labels for its reviewed charts.
        prevalence : float, optional
            The proportion of cases in that cohort, if it is known.
        **rows
            `groups`, `sampling_weight`, `sampling_stratum`, `subgroups`, `code_names` and
            `covariate_names`, as in `fit`.

        Returns
        -------
        ModelEvaluation
            A dict of the metrics, their confidence intervals and any warnings.
        """
        cohort = self._check_cohort(X, y, covariates, rows)
        prevalence = check_proportion(prevalence, "prevalence")
        review = ReviewedCohort.of(self._model, cohort, prevalence, self.threads)
        target = replace(recalibration.threshold_target(self.report_), fixed=self._threshold())
        return evaluate_model(review, target, self.report_)

    def recalibrate(
        self,
        X: CountsLike | None = None,
        y: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        *,
        prevalence: float | None = None,
        threshold: float | None = None,
        target_ppv: float | None = None,
        target_sensitivity: float | None = None,
        target_specificity: float | None = None,
        **rows: Unpack[RowMetadata],
    ) -> Self:
        """Return a copy that is calibrated to new charts or a prevalence, or has a new threshold.

        The model is not refitted, except that new charts also give new cut points for `levels`.

        Parameters
        ----------
        X, y, covariates : array-like, optional
            A cohort, with labels for its reviewed charts.
        prevalence : float, optional
            The proportion of cases that mean γ should equal.
        threshold, target_ppv, target_sensitivity, target_specificity : float, optional
            How to choose the threshold, as in `Score`.
        **rows
            As in `evaluate`.

        Returns
        -------
        Score
            The recalibrated copy. This estimator is unchanged.
        """
        model, prevalence = self._fitted_model(), check_proportion(prevalence, "prevalence")
        requested = {
            "threshold": threshold,
            "target_ppv": target_ppv,
            "target_sensitivity": target_sensitivity,
            "target_specificity": target_specificity,
        }
        target = check_target(requested) if any(v is not None for v in requested.values()) else None
        if target is not None and target_specificity is None:
            target = replace(target, specificity=self.report_["threshold"]["target_specificity"])
        cohort = None if X is None else self._check_cohort(X, y, covariates, rows)
        model, report = recalibration.recalibrate(
            model, self.report_, cohort, prevalence, target, self.threads
        )
        columns = self._codes, self._covariates
        return copy(self)._set_fitted_state(
            model, report, threshold_from_report(report), self.classes_, columns
        )

    def _check_cohort(
        self, X: CountsLike, y: ArrayLike | None, covariates: ArrayLike | None, rows: RowMetadata
    ) -> CohortArrays:
        counts, covariates = self._check_patients(X, covariates)
        names: RowMetadata = {
            "code_names": self._codes.names,
            "covariate_names": self._covariates.names,
        }
        return checks.check_cohort(
            counts,
            y,
            covariates,
            classes=self.classes_,
            n_levels=len(self.levels_.names) if self.levels_ else 0,
            value_columns=self._model.value_columns,
            **names | rows,
        )

    def to_state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return the fitted model as arrays and JSON values. They contain no patient rows."""
        arrays, values = serialisation.export_model(self._fitted_model())
        for columns in (self._codes, self._covariates):
            if columns.required:
                values[f"{columns.table_name}_columns"] = list(columns.names or ())
        if self.classes_[:2].tolist() != [0, 1]:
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
        """Rebuild a model from the result of `to_state`. Raise `InputError` if it is invalid."""
        model = serialisation.import_model(arrays, values)
        threshold = serialisation.import_threshold(values)
        columns = (
            serialisation.import_columns(values, "counts", len(model.loadings.basis)),
            serialisation.import_columns(values, "covariates", len(model.scale.mean)),
        )
        classes = checks.find_classes(values.get("classes"))
        return cls(values["method"], levels=values.get("levels"))._set_fitted_state(
            model, values["report"], threshold, classes, columns
        )
