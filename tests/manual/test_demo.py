import json
import os
import re
import shutil
import signal
import socket
import subprocess

from typer.testing import CliRunner

from app.cli import cli
from model_core import simulate_ehr
from tests.app.console.support import CARD, Visitor, text_of
from tests.harness.deployment import PROGRAM
from tests.harness.processes import has_ended, wait_until
from tests.shared_data import unavailable


def write_cohort(path, *flags):
    return CliRunner().invoke(cli, ["demo", "--write-cohort", str(path), *flags])


def test_the_demo_runs_again_on_a_taken_port_beside_a_real_database(sqlite_deployment):
    shutil.which("curl") or unavailable("curl is not installed")
    deployment = sqlite_deployment
    real, cohort = deployment.folder / "real.db", deployment.folder / "simulated-cohort.csv"
    real.write_bytes(b"not the demo's")
    # This is the only file that an earlier run leaves.
    assert write_cohort(cohort, "--lab-values").exit_code == 0
    environment = deployment.environment(database_url=f"sqlite:///{real}", path_prefix="/other")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        demo = deployment.start([PROGRAM, "demo", "--port", str(port)], environment)
        demo.wait_for(lambda: "Ctrl-C" in demo.log(), "the instructions")
    output = demo.log()
    assert f"Port {port} is in use" in output
    assert "The data is simulated" in output
    assert f"Simulated cohort:  {cohort}\n" in output

    command = re.search(r"curl .*?\n\n", output, re.DOTALL)[0]
    score = json.loads(subprocess.check_output(command, shell=True, env=environment))
    assert (score["model"], score["version"], score["warnings"]) == ("heart-failure", 1, [])
    assert '"unit": "pg/mL"' in command
    assert f"gamma {score['gamma']:.4f}" in output

    url, key = re.search(r"Console: +(\S+)/console\nSign in with: +(\S+)", output).groups()
    with Visitor(base_url=url, follow_redirects=True, timeout=60, trust_env=False) as visitor:
        assert "heart-failure Version 1 production" in text_of(visitor.sign_in(key))
        assert "(1 with lab values)" in text_of(visitor.get(CARD))

    descendants = demo.descendants()
    os.kill(demo.pid, signal.SIGINT)
    wait_until(lambda: demo.returncode is not None, "the demo to end")
    assert (demo.returncode, demo.log()) == (0, output)
    assert all(map(has_ended, descendants))
    assert real.read_bytes() == b"not the demo's"
    remaining_files = {path.name for path in deployment.folder.rglob("*") if path.suffix != ".log"}
    assert remaining_files == {real.name, cohort.name, deployment.temporary.name}


def test_writing_the_cohort_twice_is_fine_but_never_replaces_another_file(tmp_path):
    cohort = tmp_path / "cohort.csv"
    assert [write_cohort(cohort).exit_code for _ in range(2)] == [0, 0]
    assert cohort.read_text().startswith("patient_id,label,age,female,utilization,PheCode:428.1")
    cohort.write_text("real patients")
    rejected = write_cohort(cohort)
    assert (rejected.exit_code, rejected.stderr) == (
        1,
        f"Error: Cannot write {cohort}: File exists.\n",
    )
    assert cohort.read_text() == "real patients"


def test_the_simulated_review_fills_blanks_and_leaves_other_files_alone(tmp_path):
    charts, truth = tmp_path / "charts.csv", simulate_ehr().true_labels
    case = int(truth.argmax()) + 1
    charts.write_text(f"patient_id,label\nsim-{case:04d},\nsim-2000,unsure\n")
    assert CliRunner().invoke(cli, ["demo", "--review", str(charts)]).exit_code == 0
    assert charts.read_text() == f"patient_id,label\nsim-{case:04d},1\nsim-2000,unsure\n"

    charts.write_text("patient_id,label\n00123,\n")
    rejected = CliRunner().invoke(cli, ["demo", "--review", str(charts)])
    assert (rejected.exit_code, charts.read_text()) == (1, "patient_id,label\n00123,\n")
    assert "simulated cohort's charts" in rejected.output
