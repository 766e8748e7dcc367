import numpy as np
import pytest

from score_ehr import Client, ScoreWarning, ServiceError
from score_ehr.client import transport
from score_ehr.client.responses import JobErrorDetails, JobStatus, PhenotypeResult
from tests.score_ehr.workflows.support import patient

pytestmark = pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")


def connect(deployment, server, key=None, **options):
    return Client(server.url, key or deployment.admin_key, trust_env=False, **options)


def request_for(row):
    return {name: getattr(patient(row), name) for name in ("patient_id", "counts", "covariates")}


@pytest.fixture(scope="module")
def client(deploy, frame, options):
    """A client of a service that accepts batches of 40, and has two versions of one model."""
    deployment = deploy(max_batch=40)
    with connect(deployment, deployment.serve()) as connected:
        connected.train(frame, promote=True, **options)
        connected.train(frame, **options | {"rank": 4})
        yield connected


def test_a_frame_is_scored_in_batches_as_it_is_locally(client, trained, frame):
    served, local = client.predict(frame.iloc[:, ::-1]), trained.predict(frame)
    assert served.dtypes.equals(local.dtypes)
    np.testing.assert_allclose(served.iloc[:, 1:], local.iloc[:, 1:], atol=1e-6)
    with pytest.warns(ScoreWarning, match="no column and are counted as zero: 'PheCode:428.2'"):
        client.predict(frame.head().drop(columns="PheCode:428.2"))


def test_all_batches_come_from_one_version_even_if_the_alias_moves(client):
    client.promote("phenotype", 1, "trial")

    def patients():
        for row in range(6):
            if row == 4:
                assert client.promote("phenotype", 2, "trial") == 1
            yield request_for(row)

    results = client.score(patients(), version="trial", batch_size=2)
    assert [(r["patient_id"], r["version"]) for r in results] == [(f"p00{n}", 1) for n in range(6)]


def test_errors_carry_the_services_own_message(client, frame):
    with pytest.raises(ServiceError, match="no model named 'other'") as rejected:
        client.report("other")
    assert (rejected.value.status, rejected.value.problem["field"]) == (404, "model")
    with pytest.raises(ServiceError, match="Patient 1: The count of 'SIM:001' is negative"):
        client.score([request_for(0), request_for(1) | {"counts": {"SIM:001": -1}}])
    with pytest.raises(ServiceError, match="column 'site'"):
        client.train(frame)


def test_the_result_types_have_the_fields_that_the_service_sends(client, frame):
    (result,) = client.score(request_for(0), explain=True, uncertainty=True, counted=True)
    assert result.keys() == PhenotypeResult.__annotations__.keys() - {"levels"}  # not graded
    job = client.train(frame, wait=False)
    assert job.keys() == JobStatus.__annotations__.keys()
    with pytest.raises(ServiceError) as failed:
        client.wait(job["id"])
    assert failed.value.problem.keys() == JobErrorDetails.__annotations__.keys()


def test_a_full_queue_is_retried_after_the_delay_that_it_asks_for(
    new_deployment, frame, tmp_path, monkeypatch
):
    deployment = new_deployment(max_queued_jobs=1)
    server, pauses = deployment.serve("--no-jobs"), []
    (tmp_path / "export").mkdir()
    frame.to_csv(tmp_path / "export" / "cohort.csv")
    with connect(deployment, server) as client:
        first = client.train(frame, wait=False)
        with pytest.raises(TimeoutError, match="still queued"):
            client.wait(first["id"], timeout=0)
        with (
            connect(deployment, server, patience=1) as impatient,
            pytest.raises(ServiceError, match="queue is full"),
        ):
            impatient.train(frame)

        def make_room(seconds):
            pauses.append(seconds)
            server.admin.post(f"/jobs/{first['id']}/cancel")

        monkeypatch.setattr(transport, "sleep", make_room)
        second = client.train(tmp_path / "export", wait=False)
        with pytest.raises(ServiceError, match="was cancelled"):
            client.wait(first["id"])
    assert (pauses, second["status"]) == ([30], "queued")
    stored = server.admin.get(f"/datasets/{second['dataset_id']}").json()
    assert stored["files"]["cohort"]["size"] > 1000  # the second try sent the whole file again
