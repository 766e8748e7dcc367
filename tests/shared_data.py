"""The public cohorts and samples that are kept beside the checkout, under their own licences."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED_DATA = ROOT.parent / "shared" / "data"


def unavailable(reason):
    """Skip on a developer's machine; fail in CI, which must run everything."""
    if os.environ.get("REQUIRE_ALL_TESTS"):
        pytest.fail(reason)
    pytest.skip(reason)


def shared_file(relative):
    path = SHARED_DATA / relative
    if not path.exists():
        unavailable(f"../shared/data/{relative} is absent")
    return path
