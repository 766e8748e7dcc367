"""Give a task's process the stored files and cache entries that it asks for, and keep its new ones.

The process has no database access. A task that finds its input in the cache never asks for the
cohort's files, which saves copying them.
"""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import sqlalchemy as sa

from app.jobs.workspace import STORED_FILES, Workspace
from app.store import Database, Unavailable, cohort_cache, files, panels, registry

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TaskInputs:
    """A task's files, by `CohortFiles` field. The `stored` ones are not on disk until asked for."""

    database: Database
    workspace: Workspace
    paths: Mapping[str, Path]
    digests: Mapping[str, str]
    stored: Mapping[str, files.File] = field(default_factory=dict)
    cache_owner: str | None = None  # the stored cohort whose cache the task may use

    def supply(self, name: str) -> None:
        """Write the stored files, or the cache entry that has this key, into the workspace."""
        if name == STORED_FILES:
            for part, file in self.stored.items():
                files.copy_out(self.database, file, self.paths[part])
        elif self.cache_owner is not None:
            with suppress(Unavailable):  # the task then computes the entry again
                path = self.workspace.cached / name
                cohort_cache.copy_to(self.database, self.cache_owner, name, path)

    def keep_new_entries(self) -> None:
        if self.cache_owner is not None:
            entries = {path.name: path for path in self.workspace.to_cache.iterdir()}
            try:
                cohort_cache.add(self.database, self.cache_owner, entries)
            except Unavailable:  # the task's outcome does not depend on it
                log.warning("parsed cohort could not be cached")


def copy_version(connection: sa.Connection, workspace: Workspace, model: str, version: int) -> None:
    """Write a version into the workspace, with the shared part that it needs."""
    content, shared_sha256 = registry.stored_file(connection, model, version)
    workspace.model.write_bytes(content)
    if shared_sha256:
        workspace.shared_part.write_bytes(panels.shared_part(connection, shared_sha256))
