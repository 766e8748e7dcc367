"""The image and the compose file, checked as far as can be done with no container engine."""

import json
import re
import shutil
import subprocess

import pytest
import yaml

from tests.harness.cohorts import gammas
from tests.harness.deployment import PROGRAM, Server
from tests.harness.processes import free_port
from tests.shared_data import ROOT, unavailable

DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def last_instruction(name):
    return re.findall(rf"^{name} (.*)$", DOCKERFILE, flags=re.MULTILINE)[-1]


@pytest.mark.parametrize(
    "command",
    [
        "hadolint Dockerfile",
        "check-jsonschema --builtin-schema vendor.compose-spec docker-compose.yml",
    ],
)
def test_the_linter_passes(command):
    tool, *arguments = command.split()
    program = shutil.which(PROGRAM.with_name(tool)) or unavailable(f"{tool} is not installed")

    run = subprocess.run([program, *arguments], cwd=ROOT, capture_output=True, text=True)

    assert run.returncode == 0, run.stdout + run.stderr


def test_containers_are_confined_and_hold_no_password():
    assert last_instruction("USER") == "10001:10001"
    for service in SERVICES.values():
        assert (service["read_only"], service["cap_drop"]) == (True, ["ALL"])
        for name, value in service.get("environment", {}).items():
            assert "PASSWORD" not in name or value.startswith("${POSTGRES_PASSWORD:?")
            assert not re.search(r"://[^/]*:[^/]*@", value)
    assert [name for name, service in SERVICES.items() if "ports" in service] == ["api"]
    assert [name for name, service in SERVICES.items() if "build" in service] == ["migrate"]


def test_the_build_context_holds_all_that_is_copied():
    allowed = re.findall(r"^!(.*)$", (ROOT / ".dockerignore").read_text(), flags=re.MULTILINE)
    copies = re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, flags=re.MULTILINE)

    assert sorted(" ".join(copies).split()) == sorted(allowed)
    assert all((ROOT / name).exists() for name in allowed)


class Stack:
    """The compose services as plain processes, their hosts, ports and paths made local."""

    def __init__(self, deployment, cluster):
        self._deployment = deployment
        self.port, self.dask_port = free_port(), free_port()
        kernel = deployment.folder / "kernel"
        kernel.mkdir()
        self._replacements = {
            r"\$\{POSTGRES_PASSWORD:\?.*\}": cluster.password,
            "postgres:5432": f"127.0.0.1:{cluster.port}",
            r"0\.0\.0\.0|dask-scheduler": "127.0.0.1",
            r"(^|(?<=:))8000\b": str(self.port),
            r"(^|(?<=:))8786\b": str(self.dask_port),
            "/opt/kernel": str(kernel),
            # Each container has its own /tmp. The shell replaces $$ with its process id.
            r"\$NUMBA_CACHE_DIR": str(deployment.temporary / "numba-$$"),
        }

    def localised(self, text):
        for pattern, replacement in self._replacements.items():
            text = re.sub(pattern, replacement, text)
        return text

    def start(self, name, *arguments, settings=None, **options):
        service = SERVICES[name]
        command = [*json.loads(last_instruction("ENTRYPOINT")), *(arguments or service["command"])]
        environment = self._deployment.environment(**settings or {})
        environment |= {k: self.localised(v) for k, v in service.get("environment", {}).items()}
        environment["PATH"] = f"{PROGRAM.parent}:{environment['PATH']}"
        return self._deployment.start(list(map(self.localised, command)), environment, **options)

    def run(self, name, *arguments):
        process = self.start(name, *arguments)
        process.wait_for(lambda: process.returncode is not None, f"{name} to end")
        return process

    def is_healthy(self):
        check = json.loads(last_instruction("HEALTHCHECK").partition(" CMD ")[2])
        return self.run("api", *check).returncode == 0


def test_the_compose_services_train_on_dask_and_score(private_postgres, sqlite_deployment, cohort):
    private_postgres.new_database(SERVICES["postgres"]["environment"]["POSTGRES_DB"])
    stack = Stack(sqlite_deployment, private_postgres)
    scheduler = stack.start("dask-scheduler")
    assert "score-ehr migrate" in stack.run("worker").log()

    assert stack.run("migrate").returncode == 0
    key = stack.run("api", "score-ehr", "keys", "create", "me", "--role", "admin").log().strip()
    stack.start("dask-worker")
    api = stack.start("api", kind=Server, port=stack.port, admin_key=lambda: key)
    dask = stack.localised("tcp://dask-scheduler:8786")
    worker = stack.start("worker", settings={"dask_scheduler": dask})
    job = api.wait_until_ready().train(cohort.path, **cohort.config, promote=True)

    assert job["status"] == "succeeded", (job, worker.log())
    assert "Receive client connection" in scheduler.log()
    assert len(gammas(api.admin, cohort.patients)) == len(cohort.patients)
    assert stack.is_healthy()
    private_postgres.stop()
    assert not stack.is_healthy()
    assert (api.stop(), worker.stop()) == (0, 0)
