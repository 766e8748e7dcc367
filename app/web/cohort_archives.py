"""Pack a folder or several files that a browser uploaded into one zip, which is one cohort."""

import shutil
import zipfile
from collections.abc import Sequence
from pathlib import Path

from starlette.datastructures import UploadFile

from app.web.http_errors import Problem

# Each uploaded file holds a file descriptor or a memory buffer until its request ends.
MAX_COHORT_FILES = 250
_MAX_PATH_LENGTH = 1000


def pack_cohort(files: Sequence[UploadFile], target: Path) -> str:
    """Write the zip, and return a name for it. The same files always give the same bytes."""
    paths = [_path_parts(file) for file in files]
    is_folder = all(len(path) > 1 and path[0] == paths[0][0] for path in paths)
    members: dict[str, UploadFile] = {}
    for path, file in zip(paths, files, strict=True):
        parts = path[1:] if is_folder else path
        if any(part.startswith(".") for part in parts):
            continue  # a hidden file is never read, so it is not stored
        if (name := "/".join(parts)) in members:
            raise Problem(422, f"Several files are named {name!r}. Rename one.", field="cohort")
        members[name] = file
    if not any(file.size for file in members.values()):
        raise Problem(422, "The cohort's files are all empty or hidden.", field="cohort")
    with zipfile.ZipFile(target, "w") as archive:
        for name in sorted(members):
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                shutil.copyfileobj(members[name].file, member)
    if is_folder:
        return paths[0][0]
    first, *others = sorted(members)
    return f"{first} and {len(others)} more" if others else first


def _path_parts(file: UploadFile) -> list[str]:
    name = (file.filename or "").replace("\\", "/")
    parts = [part for part in name.split("/") if part]
    if not parts or "\x00" in name or len(name) > _MAX_PATH_LENGTH:
        raise Problem(422, "One of the cohort's files has no usable name.", field="cohort")
    return parts
