"""Notice charts that a model has learnt from, without keeping anything that names a patient.

Each labelled id sets one bit of a table so small that two in five of everybody else's ids land on
a set bit too. A hundred repeated charts stand out; one patient does not.
"""

import hashlib
from collections.abc import Iterable

from pydantic import BaseModel, ConfigDict, Field
from scipy.special import bdtrc

_BITS_FOR_EACH_ID = 2
_FALSE_ALARMS = 1e-3


class ChartSketch(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    salt: str = Field(max_length=64)
    bits: str = Field(pattern=r"^[01]+$")

    @classmethod
    def of(cls, ids: Iterable[str], salt: str) -> "ChartSketch":
        distinct = set(ids)
        size = max(_BITS_FOR_EACH_ID * len(distinct), 1)
        places = {_place(each, salt, size) for each in distinct}
        return cls(salt=salt, bits="".join("01"[place in places] for place in range(size)))

    def repeated(self, ids: Iterable[str]) -> int:
        """About how many of these ids went into the sketch; 0 if chance explains the matches."""
        distinct, chance = set(ids), self.bits.count("1") / len(self.bits)
        matches = sum(
            self.bits[_place(each, self.salt, len(self.bits))] == "1" for each in distinct
        )
        if bdtrc(matches - 1, len(distinct), chance) >= _FALSE_ALARMS:
            return 0
        estimate = round((matches - chance * len(distinct)) / (1 - chance))
        return min(estimate, len(self.bits) // _BITS_FOR_EACH_ID)


def _place(patient_id: str, salt: str, size: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{salt}:{patient_id}".encode()).digest()[:8]) % size
