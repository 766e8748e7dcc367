"""Scoring single patients."""

import json
import math
from dataclasses import replace

import pytest
from scipy.special import logit

from score_ehr.errors import CohortError
from tests.score_ehr.workflows.support import patient

ONE = patient(0)


def score(model, counts=ONE.counts, **covariates):
    changed = replace(ONE, counts=counts, covariates={**ONE.covariates, **covariates})
    return model.score_patients([changed])[0]


def test_a_score_is_the_same_alone_in_a_batch_and_in_any_code_order(model):
    batch = model.score_patients([patient(row) for row in range(40)])
    for row in (0, 17, 39):
        one = patient(row)
        (alone,) = model.score_patients([replace(one, counts=dict(reversed(one.counts.items())))])
        assert alone.patient_id == batch[row].patient_id == one.patient_id
        assert alone.gamma == pytest.approx(batch[row].gamma, abs=1e-6)
        assert alone.embedding == pytest.approx(batch[row].embedding, abs=1e-6)


def test_the_label_follows_the_threshold(model):
    scores = model.score_patients([patient(row) for row in range(100)])
    assert {s.threshold for s in scores} == {model.report["threshold"]["value"]}
    assert {(s.predicted_label, s.gamma >= s.threshold) for s in scores} == {(0, False), (1, True)}


def test_unknown_codes_are_listed_and_ignored(model):
    result = score(model, {**ONE.counts, "Nothing:1": 9})
    assert (result.unknown_codes, result.gamma) == (["Nothing:1"], score(model).gamma)


@pytest.mark.parametrize("counts", [{}, {"Nothing:1": 9}, {"ICD:1": 0}])
def test_no_known_code_gets_a_warning(model, counts):
    result = score(model, counts)
    assert 0 < result.gamma < 1
    assert result.warnings[0].startswith("No known code")


def test_case_and_spaces_do_not_matter(model):
    result = score(model, {f" {code.swapcase()} ": float(n) for code, n in ONE.counts.items()})
    assert (result.unknown_codes, result.gamma) == ([], score(model).gamma)
    upper_case = {name.upper(): value for name, value in ONE.covariates.items()} | {"SITE": "north"}
    assert model.score_patients([replace(ONE, covariates=upper_case)])[0].gamma == result.gamma


def test_callers_may_send_the_codes_of_the_map(model):
    first, second = model.config.anchors
    direct = score(model, {first: 6, second: 2})
    assert score(model, {"ICD:1": 2, "icd:2": 3, first: 1}).gamma == direct.gamma
    assert direct.gamma != score(model, {first: 6}).gamma


def test_a_huge_count_gives_a_finite_converged_score(model):
    result = score(model, {model.codes[7]: 10**7})
    json.dumps(result.to_dict(), allow_nan=False)
    assert not any("converge" in warning for warning in result.warnings)


def test_an_unusual_patient_gets_a_warning(model):
    result = score(model, dict.fromkeys(model.codes[::3], 500))
    assert any("unlike the training cohort" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("count", "cause"),
    [
        *((-1, "negative"), (1.5, "fractional"), (10**400, "over"), (math.inf, "over")),
        *((value, "not a number") for value in (math.nan, "three", "1.200", True, [1])),
    ],
)
def test_a_bad_count_is_refused_by_name_and_the_others_are_scored(model, count, cause):
    before, error, after = model.score_patients([ONE, replace(ONE, counts={"X": count}), ONE])
    assert isinstance(error, CohortError)
    assert error.field == "counts.X"
    assert cause in error.message
    assert before.gamma == after.gamma


def test_a_missing_covariate_is_refused_by_name(model):
    covariates = {name: value for name, value in ONE.covariates.items() if name != "age"}
    (error,) = model.score_patients([replace(ONE, covariates=covariates)])
    assert error.field == "covariates.age"


@pytest.mark.parametrize(
    "bad",
    [{"age": "old"}, {"age": math.nan}, {"age": 10**400}, {"utilization": -1}, {"site": [1]}],
)
def test_a_bad_covariate_is_refused_by_name(model, bad):
    assert score(model, **bad).field == f"covariates.{next(iter(bad))}"


def test_a_null_covariate_is_imputed_as_in_training(model):
    mean = sum(patient(row).covariates["age"] for row in range(300)) / 300
    result = score(model, age=None)
    assert result.gamma == pytest.approx(score(model, age=mean).gamma)
    assert "'age' is null" in result.warnings[0]


def test_an_unseen_level_and_an_unused_covariate_get_warnings(model):
    result = score(model, site="Moon", height=180)
    assert result.gamma == score(model, site=None).gamma
    assert "'height'" in result.warnings[0]
    assert "did not see" in result.warnings[1]


def test_explanations_equal_scoring_again_without_the_code_or_covariate(model):
    (result,) = model.score_patients([ONE], explain=True)
    codes, covariates = result.explanation["codes"], result.explanation["covariates"]
    sizes = [abs(effect["log_odds"]) for effect in codes]
    assert sizes == sorted(sizes, reverse=True) != []
    for effect in codes:
        without = score(model, {**ONE.counts, effect["code"]: 0})
        assert effect["count"] == ONE.counts[effect["code"]]
        assert effect["log_odds"] == pytest.approx(
            logit(result.gamma) - logit(without.gamma), abs=1e-5
        )
    assert {effect["name"]: effect["value"] for effect in covariates} == ONE.covariates
    for effect in covariates:
        at_mean = score(model, **{effect["name"]: None})
        assert effect["log_odds"] == pytest.approx(
            logit(result.gamma) - logit(at_mean.gamma), abs=1e-5
        )


def test_uncertainty_is_given_on_request(model):
    assert not {"embedding_sd", "explanation"} & score(model).to_dict().keys()
    (result,) = model.score_patients([ONE], uncertainty=True)
    assert len(result.to_dict()["embedding_sd"]) == len(result.embedding) == model.rank
    assert min(result.embedding_sd) > 0


def test_a_failed_computation_is_a_warning_or_an_error_and_never_nan(model, monkeypatch):
    solve = type(model.fitted).phenotype

    def failing(*arguments, **options):
        result = solve(*arguments, **options)
        result.converged[:2], result.gamma[1] = False, math.nan
        return result

    monkeypatch.setattr(type(model.fitted), "phenotype", failing)
    unconverged, broken, valid = model.score_patients([ONE] * 3)
    assert "did not converge" in unconverged.warnings[0]
    assert isinstance(broken, CohortError)
    assert not valid.warnings
