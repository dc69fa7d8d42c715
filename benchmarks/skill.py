"""What the studies of skill share: short campaigns from each seed's own date, and their scores."""

import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import hpcda
from hpcda.campaign.config import Config
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.run import run_campaign
from hpcda.campaign.signals import StopRequest
from hpcda.parallel import join_world
from hpcda.studies.local import SharedPrograms

SCORES = ("rmse", "crps", "spread_skill")
_shared = SharedPrograms()


def run_seeds(
    config: Config, settings: dict[str, Any], seeds: list[int], folder: Path
) -> list[Path]:
    """A campaign for each seed. Their starts are spread evenly over the config's own cycles."""
    whole, folders = Inputs(config), []
    starts = np.linspace(0, config.cycles - settings["cycles"], len(seeds)).astype(int)
    for seed, start in zip(seeds, starts, strict=True):
        own = {"seed": seed, "initial.time": str(whole.time(start)), "free.members": 0}
        chosen = hpcda.load_config(config, own | {"output.report": False} | settings)
        place = folder / f"seed-{seed}"
        with redirect_stdout(sys.stderr):
            run_campaign(
                join_world(), chosen, place, StopRequest(), lambda: None, partial(_shared, place)
            )
        folders.append(place)
    return folders


def inputs_of(folder: Path) -> Inputs:
    return Inputs(hpcda.load_config(folder / "campaign.toml"))


def score(folder: Path, store: str = "analysis", spare: int = 0) -> dict[str, np.ndarray]:
    """Each channel's area-weighted scores, over the second half but its `spare` last cycles."""
    inputs = inputs_of(folder)
    layout, count = inputs.layout, inputs.config.cycles
    cycles = np.arange(count // 2 + 1, count + 1 - spare)
    weights = layout.grid.area_weights()[:, None, None]
    analysis = hpcda.open_store(folder / f"{store}.zarr", dask=False)
    sums = np.zeros((3, len(layout.channels)))
    for cycle in cycles:
        errors = layout.stack(analysis.sel(time=inputs.time(cycle))) - inputs.state(cycle)
        size = len(errors)
        ranks = (2 * np.arange(size) - size + 1) / (size * (size - 1))
        fair_crps = np.abs(errors).mean(axis=0) - np.tensordot(ranks, np.sort(errors, axis=0), 1)
        fields = errors.mean(axis=0) ** 2, fair_crps, errors.var(axis=0, ddof=1) * (1 + 1 / size)
        sums += np.nanmean(weights * np.stack(fields), axis=(1, 2))
    square, crps, variance = sums / len(cycles)
    return {"rmse": np.sqrt(square), "crps": crps, "spread_skill": np.sqrt(variance / square)}


def pooled(by_seed: list[dict[str, np.ndarray]], key: str) -> np.ndarray:
    """For each seed, the geometric mean over channels."""
    return np.exp(np.mean(np.log([scores[key] for scores in by_seed]), axis=1))


def interval(ratios: np.ndarray) -> list[float]:
    """The geometric mean over seeds, and the ends of its 95 % interval by Student's t."""
    logs = np.log(ratios)
    half = stats.t.ppf(0.975, len(logs) - 1) * stats.sem(logs) if len(logs) > 1 else np.nan
    return np.exp(logs.mean() + np.array([0, -half, half])).tolist()
