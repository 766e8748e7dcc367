"""Explain one patient's score by the effect of each code and covariate on the log-odds."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from model_core.scoring.fitted_model import FittedModel
from score_ehr.features.encoding import Features
from score_ehr.io.lab_values import ShownValue
from score_ehr.scoring.patient_score import CodeEffect, CovariateEffect, ScoreExplanation

_MAX_CODES = 20


def explain_patient(
    model: FittedModel,
    features: Features,
    names: Mapping[str, str],
    counts: np.ndarray | sparse.csr_array,
    covariates: np.ndarray,
    lab_values: Mapping[str, ShownValue],
) -> ScoreExplanation:
    """Explain the score of the single row in `counts` and `covariates`."""
    counts = sparse.csr_array(counts).toarray()
    effects = model.explain(counts, covariates, features.code_of_each_column())
    present = np.flatnonzero(counts[0, : len(features.codes)])
    largest = present[np.argsort(-np.abs(effects.codes[present]), kind="stable")[:_MAX_CODES]]
    codes = [
        CodeEffect(
            code=features.codes[j], count=int(counts[0, j]), log_odds=float(effects.codes[j])
        )
        for j in largest
    ]
    for code in codes:
        if name := names.get(code["code"]):
            code["name"] = name
        if shown := lab_values.get(code["code"]):
            code["value"], code["unit"] = shown["value"], shown["unit"]
    covariate_effects, start = [], 0
    for covariate in features.covariates:
        columns = slice(start, start + len(covariate.means))
        start = columns.stop
        effect = float(effects.covariates[columns].sum())
        if len(covariate.means) > 1:  # set all of a category's indicators to their means
            actual_and_mean = np.repeat(covariates, 2, axis=0)
            actual_and_mean[1, columns] = covariate.means
            log_odds = model.phenotype(
                np.repeat(counts, 2, axis=0), actual_and_mean, False, 1
            ).log_odds
            effect = float(log_odds[0] - log_odds[1])
        value = covariate.decode(covariates[0, columns].tolist())
        covariate_effects.append(CovariateEffect(name=covariate.name, value=value, log_odds=effect))
    return ScoreExplanation(
        codes=[code for code in codes if math.isfinite(code["log_odds"])],
        covariates=sorted(
            (effect for effect in covariate_effects if math.isfinite(effect["log_odds"])),
            key=lambda effect: -abs(effect["log_odds"]),
        ),
    )
