import shutil

import pytest
from playwright.sync_api import sync_playwright

from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig
from score_ehr.workflows.train import train_model
from tests.app.api.support import CONFIG, install, simulated_table
from tests.app.console.support import console
from tests.harness.processes import PATIENCE
from tests.shared_data import unavailable

# The headless shell is the same engine without the browser's own windows, which are costly to draw.
CHROMIUM_PROGRAMS = ("chromium-headless-shell", "chromium", "chromium-browser")
QUIET_CHROMIUM = [
    "--disable-gpu",
    "--disable-software-rasterizer",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@pytest.fixture(scope="session")
def versions(tmp_path_factory):
    """Two models. The second is not cross-validated, and needs one more covariate."""
    path = tmp_path_factory.mktemp("cohort") / "simulated.csv"
    simulated_table().write_csv(path)
    changes = [
        {"covariates": ["age"], "ignore": ["female"]},
        {"cross_validate": False, "method": "paper"},
    ]
    return [
        train_model(CohortFiles(path), TrainingConfig(**CONFIG | c), threads=1) for c in changes
    ]


@pytest.fixture(scope="module")
def site(deploy, versions):
    """A service with a console but no worker, so its jobs stay queued."""
    with console(install(deploy(), *versions)) as service:
        yield service


@pytest.fixture
def page():
    """A Chromium tab. The test fails on any error or warning in its console."""
    program = next(filter(None, map(shutil.which, CHROMIUM_PROGRAMS)), None)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program or unavailable("Chromium is not installed"), args=QUIET_CHROMIUM
        )
        tab = browser.new_page()
        tab.set_default_timeout(PATIENCE * 1000 / 3)
        browser_errors = []
        tab.on(
            "console", lambda m: m.type in ("error", "warning") and browser_errors.append(m.text)
        )
        tab.on("pageerror", lambda error: browser_errors.append(error.message))
        yield tab
        browser.close()
    assert browser_errors == []
