"""What moves one patient's log-odds, under the names that the caller knows."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from model_core.scoring.fitted_model import FittedModel
from score_ehr.features.encoding import Features
from score_ehr.scoring.patient_score import CodeEffect, CovariateEffect, ScoreExplanation

MOST_CODES = 20


def explain_patient(
    model: FittedModel,
    features: Features,
    names: Mapping[str, str],
    counts: np.ndarray | sparse.csr_array,
    covariates: np.ndarray,
) -> ScoreExplanation:
    """`counts` and `covariates` have one row."""
    counts = sparse.csr_array(counts).toarray()
    effects = model.explain(counts, covariates)
    present = np.flatnonzero(counts[0])
    largest = present[np.argsort(-np.abs(effects.codes[present]), kind="stable")[:MOST_CODES]]
    codes = [
        CodeEffect(
            code=features.codes[j], count=int(counts[0, j]), log_odds=float(effects.codes[j])
        )
        for j in largest
    ]
    for code in (code for code in codes if code["code"] in names):
        code["name"] = names[code["code"]]
    described, start = [], 0
    for covariate in features.covariates:
        columns = slice(start, start + len(covariate.means))
        start = columns.stop
        effect = float(effects.covariates[columns].sum())
        if len(covariate.means) > 1:  # a category's indicators go to their means together
            both = np.repeat(covariates, 2, axis=0)
            both[1, columns] = covariate.means
            log_odds = model.phenotype(np.repeat(counts, 2, axis=0), both, False, 1).log_odds
            effect = float(log_odds[0] - log_odds[1])
        value = covariate.decode(covariates[0, columns].tolist())
        described.append(CovariateEffect(name=covariate.name, value=value, log_odds=effect))
    return ScoreExplanation(
        codes=[code for code in codes if math.isfinite(code["log_odds"])],
        covariates=sorted(
            (effect for effect in described if math.isfinite(effect["log_odds"])),
            key=lambda effect: -abs(effect["log_odds"]),
        ),
    )
