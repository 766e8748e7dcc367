"""A private folder for a task's patient files, and for its request, progress and outcome."""

import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

if TYPE_CHECKING:
    from app.logs import LoggedException
    from app.store.jobs import JobFailure

PREFIX = "score-ehr-work-"
# A folder is locked just after it is created, so a newer one may be in use but not yet locked.
MIN_ABANDONED_AGE_SECONDS = 60
# A task asks for its stored files by this name, and for a cache entry by the entry's key.
STORED_FILES = "stored-files"
_WAIT_SECONDS = 0.01


class TaskEnding(TypedDict, total=False):
    """The content of the outcome file: either the task's outcome, or why it failed."""

    outcome: Any
    failure: "JobFailure"
    exception: "list[LoggedException]"


class Workspace:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.request = folder / "request.json"
        self.progress = folder / "progress.json"
        self.outcome = folder / "outcome.json"
        self.model = folder / "model"
        self.shared_part = folder / "shared-part"  # if the model is a member of a panel
        self.scores = folder / "scores"
        self.patient_ids = folder / "patient_ids.jsonl"
        self.wanted = folder / "wanted"  # has an empty file for each thing that the task waits for
        self.cached = folder / "cached"  # the cache entries that the task was given
        self.to_cache = folder / "to-cache"  # and those that it computed

    def member_files(self, number: int) -> tuple[Path, Path]:
        """Return the paths of the file and the description of a new panel's member."""
        return self.folder / f"member-{number}", self.folder / f"member-{number}.json"

    def ask_for(self, name: str) -> None:
        """In the task's process, wait until the supervising process has supplied something."""
        (self.wanted / name).touch()
        while (self.wanted / name).exists():
            time.sleep(_WAIT_SECONDS)


@contextmanager
def new_workspace() -> Iterator[Workspace]:
    with tempfile.TemporaryDirectory(prefix=PREFIX) as name, _locked(Path(name)):
        yield Workspace(Path(name))


def remove_abandoned_workspaces() -> None:
    """Delete workspaces left by a power cut or a killed process tree. They hold patient data."""
    for folder in Path(tempfile.gettempdir()).glob(f"{PREFIX}*"):
        with suppress(OSError):  # in use, gone, or another user's
            if time.time() - folder.stat().st_mtime > MIN_ABANDONED_AGE_SECONDS:
                with _locked(folder):
                    shutil.rmtree(folder)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)
