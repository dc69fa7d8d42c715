"""Which campaigns a sweep has, and where they are. This does not import JAX."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcda.errors import InputError
from hpcda.store import DamageError, write_atomically

PLAN_FILE = "sweep.json"
FORMAT_VERSION = 1
CONFIG_KEY = "config"  # as a varied key, its values are whole configs
REPORT_FILES = ("report.html", "summary.json", "settings.csv", "runs.csv", "figures")


@dataclass(frozen=True)
class Run:
    """One campaign. `settings` has the varied keys' values as text, and `path` is in the sweep."""

    settings: dict[str, str]
    seed: int
    path: str

    @property
    def label(self) -> str:
        return label_of(self.settings)

    @property
    def config(self) -> str | None:
        """Its config's name, if the sweep has several. Only runs of one config are compared."""
        return self.settings.get(CONFIG_KEY)


def label_of(settings: Mapping[str, str]) -> str:
    return ", ".join(f"{key}={text}" for key, text in settings.items()) or "the config"


def is_sweep(folder: Path) -> bool:
    return (folder / PLAN_FILE).is_file()


def write_plan(folder: Path, runs: Sequence[Run]) -> None:
    entries = [{"settings": run.settings, "seed": run.seed, "path": run.path} for run in runs]
    plan = {"format": FORMAT_VERSION, "runs": entries}
    write_atomically(folder / PLAN_FILE, json.dumps(plan, indent=2) + "\n")


def read_plan(folder: Path) -> list[Run]:
    path = folder / PLAN_FILE
    try:
        plan = json.loads(path.read_bytes())
        if plan["format"] > FORMAT_VERSION:
            raise InputError(f"{folder} was written by a newer hpcda. Upgrade hpcda.")
        runs = [Run(dict(run["settings"]), int(run["seed"]), run["path"]) for run in plan["runs"]]
        if len({tuple(run.settings) for run in runs}) != 1:
            raise ValueError("the runs vary different keys")
        if any(
            Path(run.path).parts[:1] != ("runs",) or ".." in run.path.split("/") for run in runs
        ):
            raise ValueError("a run is outside the sweep")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamageError(
            f"{path} is damaged. The command that began the sweep writes it again."
        ) from error
    return runs
