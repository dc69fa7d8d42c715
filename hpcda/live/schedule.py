"""The configs that take a campaign on, a leg at a time. Each is an ordinary campaign's."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcda.campaign.inputs import Inputs
from hpcda.campaign.inputs.loaders import open_loader
from hpcda.campaign.inputs.stored_analysis import is_campaign
from hpcda.config.loading import load_config
from hpcda.config.tables import MAX_CYCLES, Config
from hpcda.data.download.observations import cycle_file
from hpcda.data.grid import Grid, Plane
from hpcda.data.times import STEP, show
from hpcda.errors import InputError, RunError
from hpcda.live.supply import Supply
from hpcda.store import paths
from hpcda.store.progress import cycles_done
from hpcda.store.record import as_begun, check_record, recorded_config

LEG_CYCLES = 20  # so that a long backlog needs neither all its files first, nor room for them


def checked(config: Config, folder: Path) -> Config:
    """The config without what an earlier call filled in, if it can follow the weather there."""
    if config.catch_up is None:
        raise InputError(
            "The config has no [catch_up] table, which marks a campaign that follows the weather. "
            "Add one, or start from `hpcda init today`."
        )
    if config.observations.synthetic or config.reference.seed is not None:
        raise InputError(
            "`hpcda catch-up` assimilates real reports. "
            "Remove observations.synthetic and reference.seed."
        )
    changes: dict[str, Any] = {
        "observations.files": [one for one in config.observations.files if not _is_fetched(one)],
        "reference.partial": bool(config.reference.path),
    }
    if any(map(_is_fetched, config.initial.paths)):
        changes["initial.path"] = None
    if is_campaign(folder):
        begun = recorded_config(folder)
        changes["cycles"] = begun.cycles
        if not config.initial.time:
            changes["initial.time"] = begun.initial.time
    config = as_begun(folder, load_config(config, changes))
    check_record(folder, config, None, 0)
    return config


class Schedule:
    """Only one process at a time may have one for a folder. Making it fetches the start."""

    def __init__(self, config: Config, folder: Path, supply: Supply) -> None:
        self._folder, self._supply = folder, supply
        self.trouble: RunError | None = None
        loader = open_loader(config.model)
        if loader.step != STEP or isinstance(loader.grid, Plane):
            raise InputError(
                "`hpcda catch-up` needs a model of the globe with cycles of 12 hours. "
                "Choose another model."
            )
        if not (config.initial.path or config.reference.path):
            wanted = np.datetime64(config.initial.time, "s") if config.initial.time else None
            path, time = supply.start(wanted, _spacing(loader.grid))
            config = load_config(config, {"initial.path": path, "initial.time": time.item()})
        self._config = config
        self._start = Inputs(load_config(config, {"catch_up": None}), folder).start

    def time(self, cycle: int) -> np.datetime64:
        return self._start + cycle * STEP

    def next_leg(self) -> Config | None:
        """One that was begun and not finished, as it was begun; else a new one, if there is one."""
        done, planned = cycles_done(self._folder) if is_campaign(self._folder) else (0, 0)
        if done < planned:
            # Reports that have come for one of its gaps since then stay out.
            names = {Path(one).name for one in recorded_config(self._folder).observations.files}
            times = map(self.time, range(done + 1, planned + 1))
            chosen = [time for time in times if cycle_file(time, Path()).name in names]
            return self._with(planned, list(map(self._supply.reports, chosen)))
        if self.trouble:
            return None
        most = min(LEG_CYCLES, self._supply.settings.keep_cycles or LEG_CYCLES)
        files, self.trouble = self._supply.leg(self.time(done), most)
        for cycle in (cycle for cycle, path in enumerate(files, done + 1) if path is None):
            print(f"No observations came for {show(self.time(cycle))}: that cycle is a forecast.")
        return self._with(done + len(files), list(filter(None, files))) if files else None

    def fetch_all(self) -> int:
        """The observations of all cycles that are due. Returns how many of these can run."""
        planned = cycles_done(self._folder)[1] if is_campaign(self._folder) else 0
        files, self.trouble = self._supply.leg(self.time(planned), MAX_CYCLES - planned)
        return len(files)

    def _with(self, cycles: int, fetched: list[Path]) -> Config:
        files = [*self._config.observations.files, *fetched]
        return load_config(self._config, {"cycles": cycles, "observations.files": files})


def _is_fetched(name: str) -> bool:
    """By its folder's name alone, since the campaign may have moved."""
    return Path(name).parent.name == paths.FETCHED


def _spacing(grid: Grid | None) -> float:
    """The model's, if the providers have its points. Any other model needs `initial.regrid`."""
    degrees = float(grid.lon[1]) if grid else 1.0
    return degrees if degrees % 0.25 == 0 and 180 % degrees == 0 else 1.0
