"""A simulated cohort, and the service running inside the test's process."""

import json
import socket
import ssl
import threading
from contextlib import contextmanager
from dataclasses import dataclass

import httpx
import numpy as np
import polars as pl
import uvicorn
from fastapi import FastAPI

from app.api import create_app
from app.store import registry
from model_core import simulate_ehr
from tests.harness.deployment import Deployment
from tests.harness.processes import PATIENCE, wait_until

MODEL = "heart-failure"
COVARIATES = ["age", "female", "utilization"]
CONFIG = {
    "model": MODEL,
    "covariates": COVARIATES,
    "log_covariates": ["utilization"],
    "anchors": ["PheCode:428.1", "PheCode:428.2"],
    "rank": 4,
    "max_em_steps": 2,
}
PATIENT = {
    "patient_id": "p1",
    "counts": {"PheCode:428.2": 3, "RXNORM:4603": 5},
    "covariates": {"age": 71, "female": 1, "utilization": 4},
}
VERSION_1 = f"/models/{MODEL}/versions/1"
PRODUCTION = f"/models/{MODEL}/aliases/production"
# Unused on plain HTTP, but a client that is given none loads every root certificate.
_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def simulated_table(patients=300, codes=40, seed=0):
    drawn = simulate_ehr(patients, n_labelled=80, seed=seed)
    return pl.DataFrame(
        {
            "patient_id": [f"p{number:04d}" for number in range(patients)],
            "label": [None if label < 0 else int(label) for label in drawn.labels],
            **dict(zip(drawn.covariate_names, drawn.covariates.T, strict=True)),
            **dict(zip(drawn.codes[:codes], drawn.counts.toarray().T[:codes], strict=True)),
        }
    )


def patients_of(table):
    """The rows of a wide table, as the API takes them."""
    codes = [name for name in table.columns if ":" in name]
    return [
        {
            "patient_id": row["patient_id"],
            "counts": {code: row[code] for code in codes if row[code]},
            "covariates": {name: row[name] for name in COVARIATES},
        }
        for row in table.iter_rows(named=True)
    ]


def form(config=None, **files):
    """Arguments for a multipart request. A file is a table or bytes."""
    parts = {
        part: (f"{part}.csv", file if isinstance(file, bytes) else file.write_csv().encode())
        for part, file in files.items()
    }
    return {"files": parts | {"config": (None, json.dumps(config or {}))}}


def ok(answer, status=200):
    assert answer.status_code == status, answer.text
    return answer.json()


def problem(answer, status):
    assert answer.headers["content-type"] == "application/problem+json"
    document = ok(answer, status)
    assert document["status"] == status
    return document


def bearer(credential):
    return {"Authorization": f"Bearer {credential}"}


def figures(results):
    """γ and the embedding, a row for each result."""
    return np.array([[result["gamma"], *result["embedding"]] for result in results])


def install(deployment, *models, name=MODEL):
    """Store versions, with the first in production."""
    with deployment.database.write() as connection:
        for model in models:
            description = registry.Description.of(model)
            registry.add_version(connection, name, model.to_bytes(), description, actor="setup")
        registry.set_alias(connection, name, "production", 1, actor="setup")
    return deployment


@dataclass
class Replica:
    deployment: Deployment
    app: FastAPI
    loop_thread: threading.Thread
    address: tuple[str, int]
    admin: httpx.Client

    def audit(self, **wanted):
        return ok(self.admin.get("/audit", params=wanted))["entries"]

    def score(self, **changes):
        return self.admin.post("/phenotype", json=PATIENT | changes)


@contextmanager
def replica(deployment, *, extend=None, **settings):
    headers = bearer(deployment.admin_key)
    app = create_app(deployment.settings.model_copy(update=settings))
    if extend:
        extend(app)
    server = uvicorn.Server(
        uvicorn.Config(app, log_config=None, ws="none", timeout_keep_alive=PATIENCE)
    )
    with socket.create_server(("127.0.0.1", 0)) as listener:
        host, port = address = listener.getsockname()
        thread = threading.Thread(target=server.run, args=([listener.dup()],))
    thread.start()
    try:
        wait_until(lambda: server.started or not thread.is_alive(), "the server")
        options = {"headers": headers, "timeout": PATIENCE, "trust_env": False, "verify": _TLS}
        with httpx.Client(base_url=f"http://{host}:{port}", **options) as client:
            yield Replica(deployment, app, thread, address, client)
    finally:
        server.should_exit = True
        thread.join()
