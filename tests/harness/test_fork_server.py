"""A forked process behaves as one that `subprocess.Popen` started."""

import os
import signal
import subprocess
import sys

import pytest

from tests.harness.fork_server import CAN_FORK, ForkedProcess

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CAN_FORK, reason="needs Linux")]

SCRIPT = """
import os, sys
print(sys.argv[1:], os.getcwd(), os.getenv("GIVEN"), os.getenv("HOME"), file=sys.stderr)
raise SystemExit(3)
"""


def test_it_has_its_own_arguments_folder_environment_and_status(tmp_path):
    script, log_path = tmp_path / "script.py", tmp_path / "log"
    script.write_text(SCRIPT)
    with log_path.open("wb") as log:
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": log}
        process = ForkedProcess([script, "a b"], env={"GIVEN": "yes"}, cwd=tmp_path, **streams)

    assert process.wait() == 3
    assert log_path.read_text() == f"['a b'] {tmp_path} yes None\n"


def test_it_leads_its_own_group_and_reports_the_signal_that_ended_it():
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    reads_forever = [sys.executable, "-P", "-m", "json.tool"]
    with ForkedProcess(reads_forever, env={}, process_group=0, **streams) as process:
        assert process.poll() is None
        os.killpg(process.pid, signal.SIGKILL)

    assert process.returncode == -signal.SIGKILL
