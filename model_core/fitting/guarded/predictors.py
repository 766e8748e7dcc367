"""What the labels are regressed on, and the prior that each weight gets. No label is read here."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge

from model_core.counts import column_sds, dense
from model_core.evidence.folds import sample_rows
from model_core.fitting.guarded.background import Background, code_weights
from model_core.model.kernel.gibbs import NO_GROUP, Prior
from model_core.records import Array

MAX_CODES = 2000
_SAMPLED_ROWS = 2500
_LATENT_GROUP, _CODE_GROUP = 0, 1
_EXPECTED_STRONG_CODES = 2


@dataclass(frozen=True)
class _Terms:
    """Predictors (1, u, m) @ on_latent + x @ on_codes, with the prior on their weights."""

    on_latent: Array
    on_codes: sparse.csc_array
    prior: Prior


class Predictors:
    """Combinations of the covariates u, the posterior means m and the transformed counts x.

    Priors are in log-odds for each standard deviation of a predictor.
    """

    def __init__(self, background: Background, anchors: tuple[int, ...], seed: int) -> None:
        self._background = background
        self._width = background.everyone.design.shape[1]
        self._n_latent = self._width + background.model.loadings.rank
        self._sds = column_sds(background.values)
        self._codes = self._choose_codes(anchors)

        sample = sample_rows(np.arange(background.values.shape[0]), _SAMPLED_ROWS, seed)
        terms = [self._covariate_terms(), self._latent_terms(background.infer(sample).shifts)]
        if len(self._codes):
            terms.append(self._code_terms())
        if anchors:
            terms.extend(self._anchor_terms(anchors, self._counts(sample)))
        self._on_latent = np.hstack([term.on_latent for term in terms])
        self._on_codes = sparse.hstack([term.on_codes for term in terms], format="csc")
        self.prior = Prior(*map(np.concatenate, zip(*(term.prior for term in terms), strict=True)))

    def of(self, rows: Array) -> Array:
        """The predictors of these rows; the first is the constant."""
        latent = self._background.infer(rows).latent
        return np.asarray(latent @ self._on_latent + self._counts(rows) @ self._on_codes)

    def weights_on_counts(self, weights: Array) -> Array:
        """What weights on the predictors come to on x itself, (p,)."""
        on_counts = np.zeros(len(self._sds))
        on_counts[self._codes] = self._on_codes @ weights
        return on_counts

    def _choose_codes(self, anchors: tuple[int, ...]) -> Array:
        """Anchors first. Other codes get weights of their own only if V has a column to spare."""
        others = np.argsort(-self._sds, kind="stable")[: MAX_CODES * self._background.spare_column]
        others = np.setdiff1d(others[self._sds[others] > 1e-6], anchors)
        return np.concatenate([anchors, others]).astype(int)

    def _counts(self, rows: Array) -> Array:
        return dense(self._background.values[rows][:, self._codes])

    def _terms(
        self, on_latent: Array | None = None, on_codes: Array | None = None, **prior: object
    ) -> _Terms:
        count = next(part for part in (on_latent, on_codes) if part is not None).shape[1]
        plain = {"mean": 0.0, "sd": 1.0, "group": NO_GROUP}
        never_strong = {"strong_odds": 0.0, "strong_mean": 0.0, "strong_sd": 0.0}
        fields = plain | never_strong | prior
        return _Terms(
            np.zeros((self._n_latent, count)) if on_latent is None else on_latent,
            sparse.csc_array((len(self._codes), count) if on_codes is None else on_codes),
            Prior(**{name: np.full(count, value) for name, value in fields.items()}),
        )

    def _covariate_terms(self) -> _Terms:
        sd = np.r_[3.0, np.full(self._width - 1, 0.5)]
        return self._terms(np.eye(self._n_latent, self._width), sd=sd)

    def _latent_terms(self, means: Array) -> _Terms:
        """The principal axes of m, standardised. Any may be strong, the first few most likely."""
        variances, axes = np.linalg.eigh(means.T @ means / len(means))
        variances, axes = np.maximum(variances[::-1], 1e-6 * variances[-1] + 1e-12), axes[:, ::-1]
        return self._terms(
            np.vstack([np.zeros((self._width, len(axes))), axes / np.sqrt(variances)]),
            sd=np.sqrt(variances / variances.sum()),
            group=_LATENT_GROUP,
            strong_odds=0.3 / np.arange(1, len(axes) + 1) ** 2,
            strong_sd=1.0,
        )

    def _code_terms(self) -> _Terms:
        """Every code has a small weight; a few, likelier the more they vary, are strong."""
        sds = self._sds[self._codes]
        weights = code_weights(sds)
        spreads = sds * weights
        # A typical strong code moves the log-odds by about one for each standard deviation.
        typical = np.sqrt((spreads**4).sum() / max((spreads**2).sum(), 1e-12))
        strong = 1 / np.sqrt((spreads + 0.03) * max(typical, 0.03))
        return self._terms(
            on_codes=sparse.diags_array(weights),
            sd=1.2 / max(float(np.linalg.norm(spreads)), 0.03),
            group=_CODE_GROUP,
            strong_odds=np.minimum(_EXPECTED_STRONG_CODES * sds**2 / (sds @ sds + 1e-12), 0.25),
            strong_mean=0.6 * strong,
            strong_sd=0.5 * strong,
        )

    def _anchor_terms(self, anchors: tuple[int, ...], codes: Array) -> list[_Terms]:
        """Anchors are expected to raise the odds, and so are the codes that predict them."""
        count = len(anchors)
        scales = 1 / np.maximum(self._sds[list(anchors)], 0.1)
        on_codes = np.eye(len(self._codes), count) * scales
        terms = [self._terms(on_codes=on_codes, mean=1.4 / count, sd=0.5)]
        if len(self._codes) > count:
            weights = code_weights(self._sds[self._codes[count:]])
            others = codes[:, count:] * weights
            ridge = Ridge(2 * len(others) * others.var(axis=0).mean() + 1e-6, solver="lsqr")
            slopes = ridge.fit(others, codes[:, :count] @ scales).coef_
            proxy = np.r_[np.zeros(count), slopes * weights] / max((others @ slopes).std(), 0.02)
            terms.append(self._terms(on_codes=proxy[:, None], mean=0.4, sd=0.35))
        return terms
