"""Tests and benchmarks share code only through fixtures/, so either can change alone."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imported_packages(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_form_of_import_is_seen():
    source = "import a.b as c, d\nfrom e.f import g\ndef late():\n    from h import i"
    assert set(imported_packages(source)) == {"a", "d", "e", "h"}


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [("tests", {"benchmarks"}), ("benchmarks", {"tests"}), ("fixtures", {"benchmarks", "tests"})],
)
def test_tests_and_benchmarks_do_not_import_each_other(folder, forbidden):
    paths = list((ROOT / folder).rglob("*.py"))
    assert paths
    for path in paths:
        source = path.read_text(encoding="utf-8")
        if any(package in source for package in forbidden):  # parsing every file is slow
            assert not forbidden & set(imported_packages(source)), path
