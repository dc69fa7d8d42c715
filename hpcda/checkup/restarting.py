"""The check of a whole campaign: stopped and taken up again, it must end as if it had not been."""

from pathlib import Path

import jax
import numpy as np

from hpcda.campaign.programs.compilation import kept_programs
from hpcda.campaign.run.loop import run_campaign
from hpcda.checkup.findings import REPORT, Outcome
from hpcda.checkup.site import Site
from hpcda.cluster.signals import Stopped, StopRequest
from hpcda.config.loading import load_config
from hpcda.store import group, open_store, paths

CYCLES = 3
THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
TOLERANCE = 1e-3  # of the states' standard deviation; a GPU's sums vary from run to run


class _AfterOneCycle(StopRequest):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder

    def name(self) -> str | None:
        return "the doctor" if group.count_cycles(self._folder / paths.ANALYSIS) else None


def check_campaign(site: Site, scratch: Path) -> Outcome:
    """Each run makes its programs anew, so the later ones meet the cache as a requeued job does."""
    world, stopped, whole = site.world, scratch / "stopped", scratch / "whole"
    particles = max(8, 2 * world.mesh.size)
    settings = {"cycles": CYCLES, "filter.particles": particles, "model.batch": 1}
    config = load_config("lorenz96", settings | {"slurm.max_requeues": 0})

    def run(folder: Path, request: StopRequest) -> None:
        before = jax.config.values[THRESHOLD]
        jax.config.update(THRESHOLD, 0)  # or JAX would keep none of these small programs
        try:
            run_campaign(world, config, folder, request, finish=lambda: None)
        finally:
            jax.config.update(THRESHOLD, before)

    try:
        run(stopped, _AfterOneCycle(stopped) if world.is_root else StopRequest())
    except Stopped:
        done = world.on_root(lambda: group.count_cycles(stopped / paths.ANALYSIS))
    else:
        return Outcome("FAIL", "A campaign that was asked to stop ran to its end.", REPORT)
    kept = world.on_root(kept_programs)
    run(stopped, StopRequest())
    run(whole, StopRequest())
    error = world.on_root(lambda: _difference(stopped, whole))
    detail = (
        f"Lorenz-96 with {particles} particles stopped after cycle {done} of {CYCLES}, and went "
        f"on. It differs from an unbroken run by {error:.1g} of a standard deviation."
    )
    if not error <= TOLERANCE:
        return Outcome("FAIL", detail, REPORT)
    if not kept:
        fix = f"Unset JAX_ENABLE_COMPILATION_CACHE, if it is set. {REPORT}"
        return Outcome("warn", f"{detail} No program was kept, so every run compiles anew.", fix)
    return Outcome("ok", f"{detail} Its first run kept {kept} compiled program(s).")


def _difference(*folders: Path) -> float:
    ours, theirs = (
        open_store(place / paths.ANALYSIS, dask=False)["state"].values for place in folders
    )
    return float(np.abs(ours - theirs).max() / theirs.std())
