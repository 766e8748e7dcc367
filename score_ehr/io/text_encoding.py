"""Detect the encoding of a text file, and decode it."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager

import charset_normalizer

from score_ehr.diagnostics import CohortWarning
from score_ehr.io.input_files import InputFile
from score_ehr.io.read_context import ReadContext

MAX_LINE = 16 * 2**20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949"]
# Three non-ASCII bytes in a row, or a byte that is unused or a rare symbol in cp1252.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|[\x81-\x83\x86-\x89\x8d\x8f\x90\x9d]|\w[\xa5\xb3\xb9]\w"
)
_UNSUPPORTED_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"%PDF": "a PDF",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"7z\xbc\xaf": "a 7z archive",
    b"ARROW1": "an Arrow file",
}


class TextFile:
    """A text file. Unicode is detected; any other encoding is set by the caller or guessed."""

    def __init__(self, file: InputFile, context: ReadContext) -> None:
        self._file, self._context = file, context
        head = file.head()
        self._codec = _unicode_codec(head)
        self._code_page: str | None = None
        explicit_encoding = context.options.encoding
        if self._codec == "utf-8" and b"\0" in head:
            self._codec = explicit_encoding or "binary"
        kinds = [
            kind for signature, kind in _UNSUPPORTED_FORMATS.items() if head.startswith(signature)
        ]
        if kinds or self._codec == "binary":
            kind = kinds[0] if kinds else "not text, because it contains NUL bytes"
            raise file.error(f"it is {kind}. Save it as CSV, Parquet or xlsx.")

    @property
    def encoding(self) -> str:
        return self._code_page or self._codec

    @contextmanager
    def open(self) -> Iterator[io.TextIOWrapper]:
        """Open the file. Pass the text to `decoded`, which converts any non-UTF-8 bytes."""
        errors = "surrogateescape" if self._codec == "utf-8" else "strict"
        with self._file.open() as content:
            try:
                yield io.TextIOWrapper(content, self._codec, errors)
            except UnicodeError:
                cause = (
                    f"it is not valid {self.encoding} text. Set `encoding`, or save it as UTF-8."
                )
                raise self._file.error(cause) from None

    def line(self, stream: io.TextIOWrapper) -> str:
        line = stream.readline(MAX_LINE)
        if len(line) == MAX_LINE:
            raise self._file.error(f"a line is longer than {MAX_LINE:,} characters.")
        return line

    def lines(self, stream: io.TextIOWrapper) -> Iterator[str]:
        return iter(lambda: self.line(stream), "")

    def decoded(self, lines: str) -> str:
        if lines.isascii() or self._codec != "utf-8":
            return lines
        if self._code_page is None and not re.search("[\udc80-\udcff]", lines):
            return lines
        raw = lines.encode("utf-8", "surrogateescape")
        self._code_page = (
            self._code_page or self._context.options.encoding or self._guess_code_page(raw)
        )
        return raw.decode(self._code_page)

    def _guess_code_page(self, raw: bytes) -> str:
        """Return cp1252 if the text looks Western European, and otherwise raise an error.

        Other code pages cannot be distinguished reliably.
        """
        words = re.findall(rb"[\w@-~]*[\x80-\xff][\w@-~\x80-\xff]*", raw[: 2**20])[:2000]
        if 2 * sum(map(_is_utf8, words)) > len(words):
            raise self._file.error("it mixes UTF-8 with another encoding. Save it as UTF-8.")
        if 5 * sum(bool(_NOT_WESTERN.search(word)) for word in words) > len(words):
            matches = charset_normalizer.from_bytes(
                b" ".join(words), cp_isolation=_OTHER_CODE_PAGES
            )
            suggestions = " or ".join(match.encoding for match in list(matches)[:3]) or "cp1250"
            raise self._file.error(
                "it is not Unicode, and its code page is unclear. Set `encoding` (perhaps "
                f"{suggestions}), or save it as UTF-8."
            )
        self._context.warn(
            CohortWarning.encoding_guessed,
            f"The {self._file.role.replace('_', ' ')} file is not Unicode and was read as "
            "cp1252 (Western European). If names look wrong, set `encoding`.",
        )
        return "cp1252"


def _is_utf8(word: bytes) -> bool:
    return word.decode(errors="ignore").encode() == word


def _unicode_codec(head: bytes) -> str:
    for mark, codec in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return codec
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
