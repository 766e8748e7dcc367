import os
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster

from model_core import InputError, Score, simulate


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as local:
        yield local


def fit(method, progress=None, **options):
    drawn = simulate(4200, 80, n_codes=40, rank=4, setting="script", seed=0)
    estimator = Score(method, basis=drawn.basis, max_em_steps=6, **options)
    return estimator.fit(drawn.counts, drawn.labels, drawn.covariates, progress=progress)


def assert_same_theta(left, right):
    for name, value in vars(left.theta_).items():
        np.testing.assert_allclose(value, getattr(right.theta_, name), atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", ["paper", "guarded"])
def test_a_cluster_gives_the_one_process_theta(cluster, method):
    assert_same_theta(fit(method, dask_scheduler=cluster.scheduler_address), fit(method))


def test_a_worker_killed_midway_changes_nothing(cluster):
    killed = []
    with Client(cluster, set_as_default=False) as client:

        def kill_a_worker(stage, fraction):
            if stage == "EM" and fraction > 0.4 and not killed:
                held = client.has_what()
                address = max(held, key=lambda worker: len(held[worker]))
                assert any(key.startswith("shard-") for key in held[address])
                killed.append(client.run(os.getpid, workers=[address])[address])
                os.kill(killed[0], signal.SIGKILL)

        survived = fit("paper", kill_a_worker, dask_scheduler=cluster.scheduler_address)
    assert killed
    assert_same_theta(survived, fit("paper"))


def test_a_bad_scheduler_address_is_rejected_with_the_cause():
    with pytest.raises(InputError, match="no Dask scheduler answers"):
        fit("paper", dask_scheduler="nonsense://127.0.0.1:1")


@pytest.mark.slow
def test_a_scheduler_with_no_worker_is_rejected_with_the_cause(monkeypatch):
    monkeypatch.setattr("model_core.latent.backends.WORKER_TIMEOUT_SECONDS", 0.2)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, **options) as empty,
        pytest.raises(InputError, match="no worker"),
    ):
        fit("paper", dask_scheduler=empty.scheduler_address)
