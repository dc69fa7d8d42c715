"""What the studies of skill share: short campaigns from each seed's own date, and their scores."""

import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hpcda
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.run.loop import run_campaign
from hpcda.cluster.signals import StopRequest
from hpcda.config.tables import Config
from hpcda.parallel import join_world
from hpcda.studies.intervals import estimate
from hpcda.studies.local import ModelCache
from hpcda.verification.findings import Findings
from hpcda.verification.results import Results
from hpcda.verification.scores import score as score_fields
from hpcda.verification.tasks import task_runner

SCORES = ("rmse", "crps", "spread_skill")
_shared = ModelCache()


def run_quietly(config: Config, folder: Path) -> None:
    """As a sweep does: with no summary, and with the last campaign's compiled model if it suits."""
    with redirect_stdout(sys.stderr):
        compiler = partial(_shared, folder)
        run_campaign(join_world(), config, folder, StopRequest(), lambda: None, compiler)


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
        run_quietly(chosen, place)
        folders.append(place)
    return folders


def inputs_of(folder: Path) -> Inputs:
    return Inputs(hpcda.load_config(folder / "campaign.toml"))


def score(folder: Path, ensemble: str = "filter", spare: int = 0) -> dict[str, np.ndarray]:
    """Each field's scores as the report pools them, over the second half but its `spare` last."""
    stores = {"filter": "analysis.zarr"} | (
        {} if ensemble == "filter" else {ensemble: f"{ensemble}.zarr"}
    )
    with task_runner(None) as runner, redirect_stdout(sys.stderr):
        results = Results(folder, stores)
        findings = Findings(results, score_fields(results, runner), None, None)
    first, last = findings.results.second_half()
    return {key: findings.pooled(key, ensemble, first, last - spare).to_numpy() for key in SCORES}


def pooled(by_seed: list[dict[str, np.ndarray]], key: str) -> np.ndarray:
    """For each seed, the geometric mean over channels."""
    return np.exp(np.mean(np.log([scores[key] for scores in by_seed]), axis=1))


def interval(ratios: np.ndarray) -> list[float]:
    """The geometric mean over seeds, and the ends of its 95 % interval by Student's t."""
    found = estimate(ratios)
    return [found[key] or np.nan for key in ("mean", "low", "high")]
