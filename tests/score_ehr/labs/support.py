"""A simulated cohort in which HbA1c shows the phenotype better than the codes do."""

import warnings
from functools import cache

import numpy as np
import polars as pl

import score_ehr
from score_ehr.features.patient import Patient

A1C, CREATININE, ANCHOR = "LOINC:4548-4", "LOINC:2160-0", "SNOMED:44054006"
UNITS = {A1C: "%", CREATININE: "mg/dL"}
OTHER_CODES = [f"RXNORM:{number}" for number in range(101, 107)]
QUICK = {"rank": 3, "cross_validate": False, "threads": 1}


@cache
def wide(n=400, seed=0):
    rng = np.random.default_rng(seed)
    is_case = rng.random(n) < 0.25
    values = {
        A1C: np.where(is_case, rng.normal(7.9, 1.0, n), rng.normal(5.5, 0.4, n)).round(1),
        CREATININE: rng.lognormal(0, 0.25, n).round(2),
    }
    return pl.DataFrame(
        {
            "patient_id": [str(1000 + k) for k in range(n)],
            "truth": is_case.astype(int),
            ANCHOR: rng.binomial(2, np.where(is_case, 0.25, 0.01)),
            **{code: rng.poisson(0.7, n) for code in OTHER_CODES},
            **{code: np.where(rng.random(n) < 0.9, v, np.nan) for code, v in values.items()},
        }
    ).fill_nan(None)


def long(table):
    """The same patients with a row for each event. Values are text."""
    counts = table.unpivot([ANCHOR, *OTHER_CODES], index="patient_id", variable_name="code")
    events = counts.filter(pl.col("value") > 0).rename({"value": "count"})
    values = table.unpivot(list(UNITS), index="patient_id", variable_name="code").drop_nulls()
    values = values.with_columns(
        pl.col("value").cast(pl.String), count=1, unit=pl.col("code").replace(UNITS)
    )
    return pl.concat([events, values], how="diagonal_relaxed")


def with_warnings(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **keywords)
    found = (w.message for w in caught if w.category is score_ehr.ScoreWarning)
    return result, {w.code: str(w) for w in found if w.code != "not_validated"}


def train(cohort, anchors=(ANCHOR, f"{A1C}:high"), **options):
    if "truth" in getattr(cohort, "columns", ()):
        cohort, options = cohort.drop("truth"), {"measurements": ["LOINC:*"], **options}
    return with_warnings(score_ehr.train, cohort, anchors=list(anchors), **QUICK | options)


def score(model, measurements, counts=None):
    """Score one patient as `POST /phenotype` does."""
    counts = {OTHER_CODES[0]: 1} if counts is None else counts
    patient = Patient(counts, measurements=measurements)
    (result,) = model._trained.score_patients([patient], explain=True, counted=True)
    if isinstance(result, Exception):
        raise result
    result.warnings = [text for text in result.warnings if "not been validated" not in text]
    return result


def result(value, unit=None):
    return [{"value": value, "unit": unit}]
