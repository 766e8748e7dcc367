"""Turn a code map into one column for each phenotype, which counts its descendants too."""

import re
from collections.abc import Sequence
from functools import cache
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from score_ehr.features.code_lookup import CodeMap

# This keeps the phecode 250.2 apart from the ICD-9 code or the drug of the same spelling.
PREFIX = "phenotype:"
_CHILD = re.compile(r"(?P<root>(?:.*:)?(?:[A-Za-z]{2}_)?\d+)\.(?P<digits>\d+)")


def with_ancestors(phecode: str) -> list[str]:
    """Return CV_424, CV_424.1 and CV_424.11 for CV_424.11. Other kinds of code have no parent."""
    if not (parts := _CHILD.fullmatch(phecode)):
        return [phecode]
    root, digits = parts["root"], parts["digits"]
    if digits == "0":  # a table that was read as numbers has 250.0 for 250
        return [root]
    return [root, *(f"{root}.{digits[:length]}" for length in range(1, len(digits) + 1))]


def unroll(code_map: CodeMap) -> dict[str, list[str]]:
    """Map each source to its targets and their ancestors, each once, whichever the map lists."""

    @cache
    def columns(targets: tuple[str, ...]) -> list[str]:
        return sorted({PREFIX + code for target in targets for code in with_ancestors(target)})

    return {source: columns(tuple(targets)) for source, targets in code_map.items()}


def overlapping_columns(code_map: CodeMap, columns: Sequence[str]) -> NDArray[np.intp]:
    """Return the pairs of columns that have a source code in common, in both orders."""
    position = {name: j for j, name in enumerate(columns)}
    pairs = {
        pair
        for targets in set(map(tuple, code_map.values()))
        for pair in permutations([position[name] for name in targets if name in position], 2)
    }
    return np.array(sorted(pairs), np.intp).reshape(-1, 2)
