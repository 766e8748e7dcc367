"""The CI workflow is valid, and CI skips a test only where it was told that it may."""

import subprocess

import pytest
import yaml

from tests.harness.deployment import PROGRAM
from tests.shared_data import ROOT, shared_file, unavailable

WORKFLOW = ROOT / ".github" / "workflows" / "ci.yml"
SKIPPED, FAILED = pytest.skip.Exception, pytest.fail.Exception


def test_the_workflow_is_valid_and_calls_the_ci_script():
    checker = PROGRAM.with_name("check-jsonschema")
    command = [checker, "--builtin-schema", "vendor.github-workflows", WORKFLOW]

    result = subprocess.run(command, capture_output=True, text=True)

    assert result.returncode == 0, result.stdout + result.stderr
    steps = yaml.safe_load(WORKFLOW.read_text())["jobs"]["checks"]["steps"]
    assert steps[-1]["run"] == ".ci/run --allow-missing-data"


@pytest.mark.parametrize(
    ("variables", "without_data", "without_program"),
    [
        ((), SKIPPED, SKIPPED),
        (("REQUIRE_ALL_TESTS",), FAILED, FAILED),
        (("REQUIRE_ALL_TESTS", "ALLOW_MISSING_DATA"), SKIPPED, FAILED),
    ],
)
def test_ci_may_skip_only_for_missing_data(variables, without_data, without_program, monkeypatch):
    for name in ("REQUIRE_ALL_TESTS", "ALLOW_MISSING_DATA"):
        monkeypatch.setenv(name, "1" if name in variables else "")

    # Both outcomes are caught, because an unexpected skip would otherwise skip this test.
    with pytest.raises((SKIPPED, FAILED)) as data_outcome:
        shared_file("no-such-file.csv")
    with pytest.raises((SKIPPED, FAILED)) as program_outcome:
        unavailable("PostgreSQL is not installed")

    assert (data_outcome.type, program_outcome.type) == (without_data, without_program)
