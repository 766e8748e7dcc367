"""Record whether each file, column, row and code was used, and if not, why."""

from collections.abc import Sequence
from typing import Literal, SupportsInt

from typing_extensions import TypedDict

Unit = Literal["files", "columns", "rows", "resources", "events", "values", "codes"]
ALL_FILES = "cohort"
_MAX_NAMES = 50


class AccountEntry(TypedDict):
    """A number of items in one file that had the same outcome, which `fate` describes.

    `names` lists the first few files, columns or codes. It never contains a patient id.
    """

    file: str
    unit: Unit
    number: int
    used: bool
    fate: str
    names: list[str]


class Account:
    def __init__(self) -> None:
        self._entries: dict[tuple[str, Unit, str], AccountEntry] = {}

    def use(self, file: str, unit: Unit, items: SupportsInt | Sequence[str], outcome: str) -> None:
        self._add(file, unit, items, outcome, used=True)

    def skip(self, file: str, unit: Unit, items: SupportsInt | Sequence[str], reason: str) -> None:
        self._add(file, unit, items, reason, used=False)

    def entries(self) -> list[AccountEntry]:
        """Return the entries grouped by file, in the order in which the files were read."""
        files = {file: k for k, file in enumerate(dict.fromkeys(key[0] for key in self._entries))}
        return sorted(self._entries.values(), key=lambda entry: files[entry["file"]])

    def _add(
        self, file: str, unit: Unit, items: SupportsInt | Sequence[str], outcome: str, used: bool
    ) -> None:
        number, names = (len(items), items) if isinstance(items, Sequence) else (int(items), ())
        if number:
            empty_entry = AccountEntry(
                file=file, unit=unit, number=0, used=used, fate=outcome, names=[]
            )
            entry = self._entries.setdefault((file, unit, outcome), empty_entry)
            entry["number"] += number
            entry["names"] += names[: _MAX_NAMES - len(entry["names"])]
