import json
import subprocess
import sys

import pytest

# The marker is passed as data, so that it cannot appear in a traceback's source lines.
SCRIPT = """
import logging, sys, threading, warnings
from app.logs import configure_logging, request_id

configure_logging()
marker = sys.argv[1]
log = logging.getLogger("app.example")

def parse():
    try:
        int(marker)
    except ValueError as error:
        raise ExceptionGroup(marker, [KeyError(marker)]) from error

request_id.set("request-1")
log.info("served", extra={"status": 200, "stray": ValueError(marker)})
try:
    parse()
except Exception:
    log.exception("handled")
logging.getLogger("dbos").warning(f"retrying: {marker}")
log.info("%d", marker)
warnings.warn(marker)
thread = threading.Thread(target=parse)
thread.start()
thread.join()
parse()
"""


@pytest.fixture(scope="module")
def output():
    run = subprocess.run([sys.executable, "-c", SCRIPT, "MRN-4711"], capture_output=True, text=True)
    return run.stderr


@pytest.fixture(scope="module")
def lines(output):
    return [json.loads(line) for line in output.splitlines()]


def test_no_route_to_the_log_carries_the_data(output, lines):
    assert "MRN-4711" not in output
    assert [line["level"] for line in lines] == [
        "info",
        "error",
        "warning",
        "warning",
        "error",
        "error",
    ]


def test_a_line_has_its_request_and_fields(lines):
    assert (
        lines[0].items() >= {"message": "served", "request_id": "request-1", "status": 200}.items()
    )


def test_no_level_silences_the_audit():
    script = (
        "from app.logs import configure_logging; from app.store import audit;"
        "configure_logging('error');"
        "audit.write_to_log(audit.Entry('ehr', 'score', 'm', 3, patient_id='MRN-4711'))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr

    assert json.loads(output).items() >= {"actor": "ehr", "model": "m", "version": 3}.items()
    assert "MRN-4711" not in output


def test_a_logged_exception_keeps_its_types_and_frames(lines):
    group, member, cause = lines[1]["exception"]

    assert (member["type"], cause["type"]) == ("builtins.KeyError", "builtins.ValueError")
    assert group["frames"][-1].endswith("in parse")
