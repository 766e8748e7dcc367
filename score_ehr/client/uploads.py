"""Prepare a cohort's files for a multipart request."""

import io
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from score_ehr.errors import CohortError
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.database.address_variable import DatabaseReference
from score_ehr.options import FileOptions
from score_ehr.table_mapping import queries_in

_NO_DATABASES = (
    "The service does not read databases or run queries. Train with `score_ehr.train` and import "
    "the model, or export the tables to files."
)


@contextmanager
def file_parts(
    files: CohortFiles, options: FileOptions
) -> Iterator[Mapping[str, tuple[str, IO[bytes]]]]:
    """Yield the name and the open file of each part."""
    if queries_in(options.sources):
        raise CohortError(_NO_DATABASES, "config.sources")
    with ExitStack() as stack:
        parts = {}
        for role, file in vars(files).items():
            if isinstance(file, DatabaseReference):
                raise CohortError(_NO_DATABASES, role)
            if file is not None:
                file_name = file.name if isinstance(file, Path) else role
                parts[role] = (file_name, stack.enter_context(_open_for_upload(file)))
        yield parts


def _open_for_upload(file: Path | bytes) -> IO[bytes]:
    """Open a file for reading. A folder is first packed into a temporary zip file."""
    if isinstance(file, bytes):
        return io.BytesIO(file)
    if not file.is_dir():
        return file.open("rb")
    packed = tempfile.TemporaryFile()  # noqa: SIM115
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for member in sorted(file.rglob("*")):
            archive.write(member, member.relative_to(file))
    return packed
