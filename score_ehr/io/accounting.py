"""What became of every file, column, row and code: it was used, or it was not and why."""

from collections.abc import Sequence
from typing import Literal, SupportsInt

from typing_extensions import TypedDict

Unit = Literal["files", "columns", "rows", "resources", "events", "codes"]
ALL_FILES = "cohort"
_MOST_NAMES = 50


class AccountEntry(TypedDict):
    """`names` has the first few of the files, columns or codes. It never has an id."""

    file: str
    unit: Unit
    number: int
    used: bool
    fate: str
    names: list[str]


class Account:
    def __init__(self) -> None:
        self._entries: dict[tuple[str, Unit, str], AccountEntry] = {}

    def use(self, file: str, unit: Unit, things: SupportsInt | Sequence[str], how: str) -> None:
        self._add(file, unit, things, how, used=True)

    def skip(self, file: str, unit: Unit, things: SupportsInt | Sequence[str], why: str) -> None:
        self._add(file, unit, things, why, used=False)

    def entries(self) -> list[AccountEntry]:
        """File by file, in the order of reading."""
        files = {file: k for k, file in enumerate(dict.fromkeys(key[0] for key in self._entries))}
        return sorted(self._entries.values(), key=lambda entry: files[entry["file"]])

    def _add(
        self, file: str, unit: Unit, things: SupportsInt | Sequence[str], fate: str, used: bool
    ) -> None:
        number, names = (len(things), things) if isinstance(things, Sequence) else (int(things), ())
        if number:
            blank = AccountEntry(file=file, unit=unit, number=0, used=used, fate=fate, names=[])
            entry = self._entries.setdefault((file, unit, fate), blank)
            entry["number"] += number
            entry["names"] += names[: _MOST_NAMES - len(entry["names"])]
