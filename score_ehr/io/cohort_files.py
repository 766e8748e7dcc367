"""The paths of a cohort's files, and the limits on their size."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from score_ehr.errors import LimitError
from score_ehr.io.database.address_variable import DatabaseReference

# A file or folder on disk, or a file's content. The cohort may also be a database.
File = Path | bytes | DatabaseReference
# `max_codes` limits the codes that a model keeps. These much higher limits only reject files that
# cannot be a cohort.
MAX_COLUMNS, MAX_DISTINCT_CODES = 200_000, 2_000_000
_LIMITS = {
    "max_bytes": ("bytes once decompressed", "SCORE_MAX_DECOMPRESSED_BYTES"),
    "max_rows": ("patients or visits", "SCORE_MAX_ROWS"),
    "max_codes": ("distinct codes", "SCORE_MAX_CODES"),
    "max_counts": ("non-zero counts or events", "SCORE_MAX_COUNTS"),
}


@dataclass(frozen=True)
class ReadLimits:
    max_bytes: int = 16 * 2**30
    max_rows: int = 10_000_000
    max_codes: int = 50_000
    max_counts: int = 500_000_000
    name_setting_in_errors: bool = (
        False  # true in the server, where an error names the setting to raise
    )

    def check(self, limit: str, size: int, field: str) -> None:
        unit, setting = _LIMITS[limit]
        maximum = getattr(self, limit)
        if size > maximum:
            message = f"The {field.replace('_', ' ')} file is over the limit of {maximum:,} {unit}"
            if self.name_setting_in_errors:
                message += f" ({setting})"
            raise LimitError(f"{message}.", field)


@dataclass(frozen=True)
class CohortFiles:
    """The input files, by role.

    `patients` holds the labels, covariates and index dates for a file of events. `charts` lists the
    rows that were sampled or reviewed, and can be used with any cohort.
    """

    cohort: File
    patients: File | None = None
    embeddings: File | None = None
    code_map: File | None = None
    charts: File | None = None
    code_names: File | None = None

    def digests(self) -> dict[str, str]:
        """Return each file's SHA-256. A folder's digest covers its files' names and contents.

        A database's digest covers the cells that were read, so it is absent until then.
        """
        digests = {
            role: file.digest if isinstance(file, DatabaseReference) else _digest(file)
            for role, file in vars(self).items()
            if file is not None
        }
        return {role: digest for role, digest in digests.items() if digest is not None}


def _digest(path: Path | bytes) -> str:
    if isinstance(path, bytes):
        return hashlib.sha256(path).hexdigest()
    if not path.is_dir():
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    members = sorted(member for member in path.rglob("*") if member.is_file())
    listing = "".join(f"{_digest(m)}  {m.relative_to(path).as_posix()}\n" for m in members)
    return hashlib.sha256(listing.encode(errors="surrogateescape")).hexdigest()
