"""A cache entry gives back exactly what was written, or is refused."""

import json
import random
import zipfile

import numpy as np
import polars as pl
import pytest
from scipy import sparse

from score_ehr.counting_rules import CountingRules
from score_ehr.io.cells import CellOrigin, Column
from score_ehr.persistence.cache_format import UnusableEntry, read_value, write_value

VALUE = {
    1: (None, True, 2**70, float("inf"), "é\ud800", {"a"}, ["dict"]),
    "column": Column("age", pl.Series("", ["7", None]), np.array([2, 3]), CellOrigin("cohort")),
    "rules": CountingRules(layout="long", aliases={"a": ["b"]}),
    "arrays": [np.array(["a", "bc"]), np.array([np.nan], np.float32), np.empty((0, 2), np.int8)],
    "table": pl.DataFrame({"id": ["a"], "n": [1]}),
}


@pytest.fixture
def path(tmp_path):
    write_value(VALUE, tmp_path / "entry", "software")
    return tmp_path / "entry"


def test_values_keep_their_types(path):
    assert repr(read_value(path, "software")) == repr(VALUE)


def test_a_sparse_matrix_can_be_changed_after_reading(path):
    write_value(sparse.csr_array([[0, 2.0, 0], [0, 0, 0]]), path, "software")
    counts = read_value(path, "software")
    counts.data *= 2
    assert counts.toarray().tolist() == [[0, 4, 0], [0, 0, 0]]


def test_an_entry_of_other_software_is_refused(path):
    with pytest.raises(UnusableEntry):
        read_value(path, "later software")


def test_damage_never_changes_the_value(path):
    content, rng, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(200):
        at = rng.randrange(len(content))
        rest = rng.choice([b"", bytes([content[at] ^ 1 << rng.randrange(8)]) + content[at + 1 :]])
        path.write_bytes(content[:at] + rest)
        try:
            assert repr(read_value(path, "software")) == repr(VALUE)
        except UnusableEntry:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("builtins", "dict"),
        ("score_ehr.io.cohort_files", "Path"),
        ("score_ehr.io.input_usage", "Account"),
    ],
)
def test_only_the_librarys_own_records_are_constructed(path, module, name):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "value.json", json.dumps(["record", module, name, ["dict", ["list"], ["list"]]])
        )
    with pytest.raises(UnusableEntry):
        read_value(path, "")
