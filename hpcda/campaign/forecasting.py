"""A free forecast is a campaign with no observations that starts from another's analysis."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.campaign.inputs.stored_analysis import open_analysis
from hpcda.config.loading import load_config
from hpcda.config.tables import Config
from hpcda.errors import InputError
from hpcda.store import first_cycle, paths
from hpcda.validation import parse_date, validate

CycleOrDate = int | str | datetime | np.datetime64 | None


def plan_forecast(
    folder: Path, start: CycleOrDate, cycles: int, members: int | None, overrides: Mapping[str, Any]
) -> tuple[Config, Path]:
    """The forecast's config, and its default folder."""
    time = _date(folder, start)
    source = load_config(folder / paths.CONFIG)
    values = source.model_dump(mode="json", include={"seed", "model", "sampler", "slurm"})
    reference = source.reference.model_dump(mode="json") | {"partial": True}
    values |= {
        "cycles": cycles,
        "initial": {"path": str(folder.absolute()), "time": time},
        "reference": reference | {"seed": source.truth_seed if source.is_twin else None},
        "filter": {"particles": source.filter.particles if members is None else members},
        "free": {"members": 0},
        "output": source.output.model_dump(mode="json", exclude={"draws_cycle"}),
    }
    config = load_config(validate(Config, values, "the forecast"), overrides)
    return config, folder / paths.FORECASTS / time.strftime(paths.FORECAST_NAME)


def _date(folder: Path, start: CycleOrDate) -> datetime:
    """That of a cycle's number, of the last cycle for None, or else the date as it is given."""
    analysis = open_analysis(folder)
    times, first = analysis.time.values.astype("datetime64[s]").tolist(), first_cycle(analysis)
    if start is None or start == "last":
        return times[-1]
    if not str(start).lstrip("-").isdecimal():
        return parse_date(start, "--from")
    if not first <= (cycle := int(str(start))) < first + len(times):
        raise InputError(
            f"{folder} has {len(times)} complete cycles, and {cycle} is not among them. "
            f"Give a cycle from {first}, or a date like 2019-03-29T12:00."
        )
    return times[cycle - first]
