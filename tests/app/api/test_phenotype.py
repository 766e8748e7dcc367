import asyncio
import gzip
import json
import threading

import numpy as np
import pytest

from app.service.batching import Batcher
from score_ehr.features.patient import Patient
from score_ehr.scoring.phenotype_model import PhenotypeModel
from tests.app.api.support import (
    MODEL,
    PATIENT,
    figures,
    install,
    ok,
    patients_of,
    problem,
    replica,
)


def with_covariates(**changes):
    return {"covariates": PATIENT["covariates"] | changes}


def test_the_answer_has_the_fields_of_the_contract(service, models):
    answer = ok(service.score(model=MODEL, version="production"))
    assert (answer["patient_id"], answer["model"], answer["version"]) == ("p1", MODEL, 1)
    assert len(answer["embedding"]) == models[0].rank
    assert answer["threshold"] == models[0].threshold
    assert answer["predicted_label"] == (answer["gamma"] >= answer["threshold"])
    assert answer["unknown_codes"] == answer["warnings"] == []
    assert "explanation" not in answer
    assert answer["gamma"] > ok(service.score(counts={"SIM:001": 1}))["gamma"]


@pytest.mark.parametrize("version", [2, "2"])
def test_a_version_is_chosen_by_number(service, models, version):
    answer = ok(service.score(version=version))
    assert (answer["version"], len(answer["embedding"])) == (2, models[1].rank)


def test_explanation_and_uncertainty_come_when_asked_for(service):
    answer = ok(service.score(explain=True, uncertainty=True))
    assert len(answer["embedding_sd"]) == len(answer["embedding"])
    strongest = answer["explanation"]["codes"][0]
    others = {code: n for code, n in PATIENT["counts"].items() if code != strongest["code"]}
    odds = [
        gamma / (1 - gamma)
        for gamma in (answer["gamma"], ok(service.score(counts=others))["gamma"])
    ]
    assert strongest["log_odds"] == pytest.approx(np.log(odds[0] / odds[1]), abs=1e-4)


def test_an_unknown_code_is_ignored_and_listed(service):
    answer = ok(service.score(counts=PATIENT["counts"] | {"NEW:1": 9}))
    assert answer["unknown_codes"] == ["NEW:1"]
    assert answer["gamma"] == ok(service.score())["gamma"]


@pytest.mark.parametrize("counts", [{}, {"NEW:1": 2}])
def test_a_record_with_no_known_code_is_scored_with_a_warning(service, counts):
    answer = ok(service.score(counts=counts))
    assert 0 < answer["gamma"] < 1
    assert "no known code" in answer["warnings"][0].lower()


@pytest.mark.parametrize("code", ["PheCode:428.2", "SIM:001"])
def test_a_count_of_ten_million_gives_a_finite_converged_answer(service, code):
    answer = ok(service.score(counts={code: 10**7}))
    assert np.isfinite(figures([answer])).all()
    assert "unlike the training cohort" in " ".join(answer["warnings"])
    assert "converge" not in " ".join(answer["warnings"])


def test_a_null_covariate_is_imputed_with_a_warning(service):
    assert "age" in ok(service.score(**with_covariates(age=None)))["warnings"][0]


@pytest.mark.parametrize(
    ("changes", "status", "field", "words"),
    [
        ({"counts": {"RXNORM:4603": -1}}, 422, "counts.RXNORM:4603", "negative"),
        ({"counts": {"RXNORM:4603": 1.5}}, 422, "counts.RXNORM:4603", "fractional"),
        ({"counts": {"RXNORM:4603": "many"}}, 422, "counts.RXNORM:4603", "not a number"),
        ({"counts": {"RXNORM:4603": 10**400}}, 422, "counts.RXNORM:4603", "over"),
        ({"counts": [1, 2]}, 422, "counts", "object"),
        ({"covariates": {"age": 71, "female": 1}}, 422, "covariates.utilization", "missing"),
        (with_covariates(age="old"), 422, "covariates.age", "age"),
        (with_covariates(age=[71]), 422, "covariates.age", "age"),
        (with_covariates(age=10**400), 422, "covariates.age", "age"),
        ({"verison": 2}, 422, "verison", "no such field"),
        ({"version": True}, 422, "version", "number or an alias"),
        ({"patient_id": "p" * 257}, 422, "patient_id", "256"),
        ({"version": 9}, 404, "version", "no version 9"),
        ({"version": "staging"}, 404, "version", "no alias 'staging'"),
        ({"model": "asthma"}, 404, "model", "asthma"),
    ],
)
def test_a_bad_request_is_refused_by_name(service, changes, status, field, words):
    refusal = problem(service.score(**changes), status)
    assert refusal["field"] == field
    assert words in refusal["detail"]


@pytest.mark.parametrize(
    "body",
    [b"", b"{", b"[]", b"\xff\xfe", b'{"counts": {"a": NaN}}', b'{"counts": {"\\ud800": 1}}'],
)
def test_a_body_that_is_not_a_json_object_is_refused(service, body):
    assert problem(service.admin.post("/phenotype", content=body), 422)["field"] == "body"


def test_a_body_may_be_compressed_or_have_a_byte_order_mark(service):
    packed = gzip.compress(json.dumps(PATIENT).encode("utf-8-sig"))
    headers = {"Content-Encoding": "gzip"}
    assert ok(service.admin.post("/phenotype", content=packed, headers=headers)) == ok(
        service.score()
    )
    problem(service.admin.post("/phenotype", content=packed[:-9], headers=headers), 422)


def test_the_model_may_be_left_out_only_while_there_is_one(sqlite_deployment, models):
    with replica(sqlite_deployment) as service:
        assert "no model yet" in problem(service.score(), 404)["detail"]
        install(sqlite_deployment, models[0])
        assert ok(service.score())["model"] == MODEL
        install(sqlite_deployment, models[1], name="asthma")
        assert ok(service.score(model="asthma"))["model"] == "asthma"
        assert problem(service.score(), 422)["field"] == "model"


def test_a_bad_patient_in_a_batch_does_not_affect_the_others(service, table):
    good = patients_of(table.head(2))
    bad = [PATIENT | {"counts": {"SIM:001": -1}}, {"patient_id": 7, "count": {}}, "text"]
    batch = ok(service.admin.post("/phenotype/batch", json={"patients": [good[0], *bad, good[1]]}))
    first, *refused, last = batch["results"]
    assert (batch["model"], batch["version"]) == (MODEL, 1)
    assert [each["patient_id"] for each in batch["results"]] == ["p0000", "p1", "7", None, "p0001"]
    assert [each["error"]["field"] for each in refused] == ["counts.SIM:001", "counts", "body"]
    alone = [ok(service.score(**patient)) for patient in good]
    np.testing.assert_allclose(figures([first, last]), figures(alone), atol=1e-6)


def test_an_empty_batch_has_no_results(service):
    assert ok(service.admin.post("/phenotype/batch", json={"patients": []}))["results"] == []


def test_a_batch_is_scored_off_the_event_loop_and_one_patient_on_it(service, monkeypatch):
    threads, score_patients = [], PhenotypeModel.score_patients

    def watched(*arguments, **options):
        threads.append(threading.current_thread())
        return score_patients(*arguments, **options)

    ok(service.score())
    monkeypatch.setattr(PhenotypeModel, "score_patients", watched)
    ok(service.score())
    ok(service.admin.post("/phenotype/batch", json={"patients": [PATIENT] * 2}))
    assert [thread is service.loop_thread for thread in threads] == [True, False]


def test_patients_who_arrive_together_share_a_call_and_keep_their_own_outcomes(
    models, table, monkeypatch
):
    good = [Patient(**patient) for patient in patients_of(table.head(3))]
    alone = [models[0].score_patients([patient])[0].gamma for patient in good]
    refused = Patient({"SIM:001": -1}, PATIENT["covariates"])
    sizes, score_patients = [], PhenotypeModel.score_patients

    def watched(model, patients):
        sizes.append(len(patients))
        return score_patients(model, patients)

    async def arrive(*patients):
        batcher = Batcher(models[0])
        batcher.score(good[0]).cancel()
        return await asyncio.gather(*map(batcher.score, patients), return_exceptions=True)

    monkeypatch.setattr(PhenotypeModel, "score_patients", watched)
    error, *scores = asyncio.run(arrive(refused, *good))
    assert sizes == [5]
    assert error.field == "counts.SIM:001"
    assert [score.gamma for score in scores] == pytest.approx(alone, abs=1e-6)

    crash, *scores = asyncio.run(arrive(Patient(counts=None), *good))
    assert isinstance(crash, AttributeError | TypeError)
    assert [score.gamma for score in scores] == pytest.approx(alone, abs=1e-6)


def test_a_repeated_code_adds_up_and_any_other_repeat_must_agree(service):
    def post(counts, covariates='"age": 60'):
        covariates += ', "female": "F", "utilization": 4'
        body = f'{{"counted": true, "counts": {{{counts}}}, "covariates": {{{covariates}}}}}'
        return service.admin.post(
            "/phenotype", content=body, headers={"Content-Type": "application/json"}
        )

    counted = ok(post('"RXNORM:4603": 1, "X": 1, "RXNORM:4603": "2"'))["counted"]
    assert counted["counts"] == {"RXNORM:4603": 3}
    assert counted["covariates"] == {"age": 60, "female": 1, "utilization": 4}
    assert "negative" in post('"RXNORM:4603": -1, "RXNORM:4603": 2').json()["detail"]
    assert "'age' twice" in post("", '"age": 60, "age": 6').json()["detail"]
