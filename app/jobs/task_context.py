"""What a task works with, inside its own process."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from app.jobs import task_outputs
from app.jobs.task_definitions import TaskRequest
from app.jobs.workspace import STORED_FILES, Workspace
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.persistence.cohort_cache import CohortCache, StoredFiles
from score_ehr.progress import Progress

if TYPE_CHECKING:
    from score_ehr.persistence.shared_part import SharedPart
    from score_ehr.scoring.panel import PanelModel
    from score_ehr.scoring.phenotype_model import PhenotypeModel


@dataclass(frozen=True)
class TaskContext:
    """The files, model and limits that a task works with."""

    workspace: Workspace
    request: TaskRequest
    progress: Progress

    @property
    def limits(self) -> ReadLimits:
        return self.request.limits

    @cached_property
    def files(self) -> StoredFiles:
        paths = self.request.files
        if not all(path.exists() for path in paths.values()):
            self.workspace.ask_for(STORED_FILES)
        return StoredFiles(**paths, sha256=self.request.digests, cache=self.cache)

    @property
    def files_to_score(self) -> StoredFiles:
        """The cohort's files without the training-only ones, which the model already contains."""
        return replace(self.files, embeddings=None, code_map=None, code_names=None)

    @cached_property
    def cache(self) -> CohortCache | None:
        if not self.request.uses_cache:
            return None
        model = self.workspace.model
        digest = hashlib.sha256(model.read_bytes()).hexdigest() if model.exists() else None
        return CohortCache(self._fetch_entry, self.workspace.to_cache, digest)

    @cached_property
    def shared_part(self) -> "SharedPart | None":
        from score_ehr.persistence.shared_part import SharedPart

        file = self.workspace.shared_part
        return SharedPart.from_bytes(file.read_bytes(), self.limits) if file.exists() else None

    def load_model(self) -> "PhenotypeModel":
        from score_ehr.scoring.phenotype_model import PhenotypeModel

        return PhenotypeModel.from_bytes(
            self.workspace.model.read_bytes(), self.limits, self.shared_part
        )

    def save_model(self, model: "PhenotypeModel") -> task_outputs.NewModel:
        self.workspace.model.write_bytes(
            model.to_member_bytes() if model.shared else model.to_bytes()
        )
        return {"description": model.describe()}

    def save_panel(self, panel: "PanelModel") -> task_outputs.NewPanel:
        self.workspace.shared_part.write_bytes(panel.shared.content)
        for number, model in enumerate(panel.members.values()):
            file, description = self.workspace.member_files(number)
            file.write_bytes(model.to_member_bytes())
            description.write_text(json.dumps(model.describe()))
        return {
            "shared_sha256": panel.shared.sha256,
            "models": {name: model.config.model for name, model in panel.members.items()},
            "failures": dict(panel.failures),
        }

    def _fetch_entry(self, key: str) -> Path:
        self.workspace.ask_for(key)
        return self.workspace.cached / key
