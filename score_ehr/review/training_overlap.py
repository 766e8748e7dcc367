"""Detect charts that were used to train a model, without storing any patient id.

Each labelled id sets one bit of a Bloom filter. The filter is so small that about 40% of all other
ids also match. An overlap of a hundred charts is detectable, but a single patient is not.
"""

import hashlib
from collections.abc import Iterable

from pydantic import BaseModel, ConfigDict, Field
from scipy.special import bdtrc

_BITS_PER_ID = 2
_FALSE_ALARM_RATE = 1e-3


class ChartSketch(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    salt: str = Field(max_length=64)
    bits: str = Field(pattern=r"^[01]+$")

    @classmethod
    def of(cls, ids: Iterable[str], salt: str) -> "ChartSketch":
        distinct = set(ids)
        size = max(_BITS_PER_ID * len(distinct), 1)
        set_bits = {_bit_position(patient_id, salt, size) for patient_id in distinct}
        return cls(salt=salt, bits="".join("01"[bit in set_bits] for bit in range(size)))

    def estimate_overlap(self, ids: Iterable[str]) -> int:
        """Estimate how many of these ids are in the sketch; 0 if chance explains the matches."""
        distinct, match_probability = set(ids), self.bits.count("1") / len(self.bits)
        matches = sum(
            self.bits[_bit_position(patient_id, self.salt, len(self.bits))] == "1"
            for patient_id in distinct
        )
        if bdtrc(matches - 1, len(distinct), match_probability) >= _FALSE_ALARM_RATE:
            return 0
        estimate = round((matches - match_probability * len(distinct)) / (1 - match_probability))
        return min(estimate, len(self.bits) // _BITS_PER_ID)


def _bit_position(patient_id: str, salt: str, size: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{salt}:{patient_id}".encode()).digest()[:8]) % size
