"""Open files, folders and archives as byte streams, with a limit on the decompressed size."""

import gzip
import io
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from score_ehr.errors import CohortError, file_error
from score_ehr.io.cohort_files import File, ReadLimits
from score_ehr.io.database.address_variable import DatabaseReference

GZIP, ZIP, PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"PAR1"
# zipfile raises RuntimeError for an encrypted member, and its subclass for an unknown method.
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
MAX_MEMBERS = 10_000
_MAX_BYTES_IN_MEMORY = 32 * 2**20


@dataclass
class _ExpandedSizes:
    """The decompressed size of each file of a folder or archive, as far as it is known."""

    by_part: dict[str, int] = field(default_factory=dict)
    total: int = 0

    def record(self, part: str, size: int) -> None:
        if (growth := size - self.by_part.get(part, 0)) > 0:
            self.by_part[part] = size
            self.total += growth


@dataclass
class InputFile:
    """One file, or one member of a folder or archive. It can be opened more than once."""

    role: str
    limits: ReadLimits
    open_raw: Callable[[], AbstractContextManager[IO[bytes]]]
    size: int
    part: str = ""
    # Shared by the members of an archive, so that the limit holds for all of them together.
    expanded: _ExpandedSizes = field(default_factory=_ExpandedSizes)
    fraction_read: float = 0.0

    @staticmethod
    def of(path: File, role: str, limits: ReadLimits) -> "InputFile":
        if isinstance(path, bytes):
            return InputFile(role, limits, partial(io.BytesIO, path), len(path))
        if isinstance(path, DatabaseReference):
            raise file_error(
                role,
                "only the cohort can be a database. It can hold the labels, in a table or query "
                "named `labels`.",
            )
        if not path.is_file():
            raise file_error(role, "there is no file at this path.")
        return InputFile(role, limits, lambda: path.open("rb"), path.stat().st_size)

    @property
    def place(self) -> str:
        """The file's name in the account of rows."""
        return self.part or self.role

    def error(self, cause: str) -> CohortError:
        return file_error(self.role, cause, part=self.part)

    def record_size(self, size: int) -> None:
        """Record that the file decompresses to at least `size` bytes, and check the limit."""
        self.expanded.record(self.part, size)
        self.limits.check("max_bytes", self.expanded.total, self.role)

    @contextmanager
    def reporting_read_errors(self) -> Iterator[None]:
        try:
            yield
        except PermissionError:
            raise self.error("permission to read it was denied.") from None
        except (*_READ_ERRORS, UnicodeDecodeError):
            raise self.error("it is damaged, truncated or encrypted.") from None

    @contextmanager
    def open(self) -> Iterator[io.BufferedReader]:
        """Open the content, decompressing it if it is gzipped."""
        with ExitStack() as stack:
            with self.reporting_read_errors():
                raw = stack.enter_context(self.open_raw())
                compressed = raw.read(2) == GZIP
                raw.seek(0)
            content = stack.enter_context(gzip.GzipFile(fileobj=raw)) if compressed else raw
            yield stack.enter_context(io.BufferedReader(_MeteredStream(self, raw, content), 2**16))

    @contextmanager
    def open_seekable(self) -> Iterator[IO[bytes]]:
        with self.reporting_read_errors(), self.open_raw() as raw:
            is_plain_file = isinstance(raw, io.BufferedReader | io.BytesIO) and raw.read(2) != GZIP
        if is_plain_file:
            with self.open_raw() as raw:
                yield raw
            return
        # The copy has no name on disk, so nothing is left behind if the process is killed.
        with self.open() as content, tempfile.SpooledTemporaryFile(_MAX_BYTES_IN_MEMORY) as copy:
            shutil.copyfileobj(content, copy)
            copy.seek(0)
            yield copy

    def head(self, size: int = 4096) -> bytes:
        with self.open() as content:
            return content.read(size)


class _MeteredStream(io.RawIOBase):
    """A stream that checks the size limit and records progress as it is read."""

    def __init__(self, file: InputFile, raw: IO[bytes], content: Any) -> None:
        self._file, self._raw, self._content = file, raw, content
        self._position = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with self._file.reporting_read_errors():
            size = self._content.readinto(buffer)
        self._position += size
        self._file.record_size(self._position)
        self._file.fraction_read = min(1.0, self._raw.tell() / max(self._file.size, 1))
        return size


@contextmanager
def open_zip(file: InputFile) -> Iterator[zipfile.ZipFile]:
    """Open a zip archive after checking its members and their total size.

    The declared sizes can be trusted, because zipfile never reads past them.
    """
    with file.open_seekable() as stream:
        with file.reporting_read_errors():
            try:
                archive = zipfile.ZipFile(stream)
            except ValueError:
                raise zipfile.BadZipFile from None
        with archive:
            members = archive.infolist()
            if len(members) > MAX_MEMBERS:
                raise file.error(f"the archive holds more than {MAX_MEMBERS:,} files.")
            # Other methods decompress a whole block at once, so their memory use has no bound.
            if any(
                m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members
            ):
                raise file.error("the archive must be an ordinary (deflate) zip.")
            if any(member.header_offset < 0 for member in members):
                raise file.error("the archive is damaged.")
            file.limits.check("max_bytes", sum(m.file_size for m in members), file.role)
            yield archive


@contextmanager
def open_members(path: File, role: str, limits: ReadLimits) -> Iterator[list[InputFile]]:
    """Yield the files of a folder or zip, sorted by name, or else the single file.

    A workbook is a zip archive, but counts as a single file.
    """
    if isinstance(path, Path) and path.is_dir():
        expanded = _ExpandedSizes()
        files = {file.relative_to(path).as_posix(): file for file in path.rglob("*")}
        yield [
            replace(InputFile.of(file, role, limits), part=name, expanded=expanded)
            for name, file in sorted(files.items())
            if file.is_file() and _is_visible(name)
        ]
        return
    single_file = InputFile.of(path, role, limits)
    if single_file.head(4) != ZIP:
        yield [single_file]
        return
    with open_zip(single_file) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            yield [single_file]
            return
        expanded = _ExpandedSizes()
        yield [
            InputFile(role, limits, partial(archive.open, m), m.file_size, m.filename, expanded)
            for m in sorted(archive.infolist(), key=lambda member: member.filename)
            if not m.filename.endswith("/") and _is_visible(m.filename)
        ]


@contextmanager
def open_single(path: File, role: str, limits: ReadLimits) -> Iterator[InputFile]:
    with open_members(path, role, limits) as members:
        if len(members) != 1:
            raise file_error(role, f"one table is expected, but it holds {len(members)} files.")
        yield members[0]


def _is_visible(name: str) -> bool:
    """Whether this is an ordinary file, and not a hidden file or a Spark marker."""
    path = PurePosixPath(name)
    is_marker = path.name.startswith(("_SUCCESS", "_committed", "_started", "_metadata", "_common"))
    return not is_marker and not any(part.startswith((".", "__MACOSX")) for part in path.parts)
