"""How many cycles a campaign's stores have. This reads no field and does not import JAX."""

import json
from pathlib import Path
from typing import NamedTuple

from hpcda.config.filter import FilterTable
from hpcda.config.versions import with_its_defaults
from hpcda.errors import InputError
from hpcda.store import paths
from hpcda.store.files import DamageError
from hpcda.store.group import count_cycles


class Outline(NamedTuple):
    """How many cycles a campaign is to have, its `[filter]`, and its ensembles' stores."""

    cycles: int
    filter: FilterTable
    stores: list[Path]


def read_outline(folder: Path) -> Outline:
    """Validating a whole Config would load JAX."""
    path = folder / paths.RECORD
    if not path.is_file():
        raise InputError(f"There is no campaign in {folder}. Give the --out of run or submit.")
    try:
        config = json.loads(path.read_bytes())["settings"]
        names = [paths.ANALYSIS] if config["free"]["members"] == 0 else [paths.ANALYSIS, paths.FREE]
        table = FilterTable.model_validate(with_its_defaults(config)["filter"])
        return Outline(int(config["cycles"]), table, [folder / name for name in names])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamageError.of(path, "is damaged") from error


def cycles_done(folder: Path) -> tuple[int, int]:
    """How many cycles every ensemble has, and how many it is to have."""
    return min(completed_cycles(folder)), read_outline(folder).cycles


def completed_cycles(folder: Path) -> list[int]:
    """Of the filter, then of the free ensemble if there is one."""
    return [count_cycles(store) for store in read_outline(folder).stores]
