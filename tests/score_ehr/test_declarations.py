"""Each class and each warning is declared once, and each warning is used."""

import ast
from collections import Counter, defaultdict

import pytest

from model_core.diagnostics import WarningType
from score_ehr.diagnostics import CATALOGUE
from tests.shared_data import ROOT

PACKAGES = ("model_core", "score_ehr", "app")


@pytest.fixture(scope="module")
def nodes():
    """Every node of the source's syntax trees, with the path of its file."""
    return [
        (path.relative_to(ROOT).as_posix(), node)
        for package in PACKAGES
        for path in sorted((ROOT / package).rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]


def test_no_two_classes_share_a_name(nodes):
    paths = defaultdict(list)
    for path, node in nodes:
        if isinstance(node, ast.ClassDef):
            paths[node.name].append(path)
    assert "Model" in paths
    assert {name: files for name, files in paths.items() if len(files) > 1} == {}


def test_no_warning_code_is_declared_twice():
    # `__members__` includes a member that Enum made an alias because its value repeats another's.
    declared = Counter(code for kind in WarningType.__subclasses__() for code in kind.__members__)
    assert [code for code, count in declared.items() if count > 1] == []
    assert set(declared) == {warning.name for warning in CATALOGUE}


def test_every_warning_in_the_catalogue_is_used(nodes):
    used = {
        (node.value.id, node.attr)
        for _, node in nodes
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)
    }
    declared = {(type(warning).__name__, warning.name) for warning in CATALOGUE}
    assert sorted(declared - used) == []
