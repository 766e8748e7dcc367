"""The public cohorts and samples that are kept beside the checkout, under their own licences."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED_DATA = ROOT.parent / "shared" / "data"


def unavailable(reason):
    """Skip the test on a developer's machine, but fail it in CI, which must run every test."""
    if os.environ.get("REQUIRE_ALL_TESTS"):
        pytest.fail(reason)
    pytest.skip(reason)


def shared_file(relative):
    """Return the path of a public file. If it is missing, skip or fail the test."""
    path = SHARED_DATA / relative
    if not path.exists():
        reason = f"../shared/data/{relative} is missing"
        if os.environ.get("ALLOW_MISSING_DATA"):  # set by `.ci/run --allow-missing-data`
            pytest.skip(reason)
        unavailable(reason)
    return path
