"""Imports point one way, as docs/architecture.md draws them."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import hpcda

PACKAGE = Path(hpcda.__file__).parent
ABOVE = {"api", "cli", "checkup", "live", "studies", "verification", "campaign"}
ARRAYS_ONLY = {"diffusion", "filtering", "errors", "validation", "models.protocol"}


def imported(package, pattern=r"hpcda\.(models\.protocol|\w+)"):
    text = "\n".join(path.read_text() for path in (PACKAGE / package).rglob("*.py"))
    return set(re.findall(rf"^ *(?:from|import) {pattern}", text, re.MULTILINE))


@pytest.mark.parametrize(
    "package", ["cluster", "config", "data", "models", "observations", "parallel", "store"]
)
def test_the_parts_do_not_know_the_whole(package):
    assert imported(package)
    assert not imported(package) & ABOVE


@pytest.mark.parametrize("package", ["diffusion", "filtering"])
def test_the_maths_knows_no_files_ranks_or_clocks(package):
    assert imported(package) <= ARRAYS_ONLY
    assert not imported(package, r"(\w+)") & {"pathlib", "os", "time", "mpi4py", "xarray", "pandas"}


def test_the_rooms_of_a_campaign_know_only_those_before_them():
    rooms = ["inputs", "programs", "estimate", "run"]
    for count, room in enumerate(rooms, 1):
        assert imported(f"campaign/{room}", r"hpcda\.campaign\.(\w+)") <= set(rooms[:count])


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count too."""
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__"): path for name, path in modules.items()}
    graph = TopologicalSorter()
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                graph.add(name, *(alias.name for alias in node.names))
            elif isinstance(node, ast.ImportFrom):
                for inner in (f"{node.module}.{alias.name}" for alias in node.names):
                    graph.add(name, inner if inner in modules else node.module)
    graph.prepare()  # which raises, and names the circle


def test_the_first_name_of_open_store_stays():
    from hpcda.campaign.store import open_store

    assert open_store is hpcda.open_store


def test_every_public_name_is_found():
    assert all(getattr(hpcda, name) for name in hpcda.__all__)
