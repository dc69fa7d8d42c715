"""A sweep's campaigns, one after another in this process."""

import io
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

from hpcda.campaign.inputs import Inputs
from hpcda.campaign.loading import load_config
from hpcda.campaign.programs import Programs
from hpcda.campaign.record import CONFIG_FILE, read_record
from hpcda.campaign.run import make_programs, run_campaign
from hpcda.campaign.signals import StopRequest
from hpcda.errors import RunError
from hpcda.parallel import World
from hpcda.studies.plan import Run

# What the model and the compiled functions do not depend on, but through their arguments.
_ARGUMENTS = {"seed", "cycles", "initial", "reference", "filter", "free", "output", "slurm"}


class SharedPrograms:
    """The last campaign's programs, for the next one if they suit it."""

    def __init__(self) -> None:
        self._key: object = None
        self._programs: Programs | None = None

    def __call__(self, folder: Path, world: World, inputs: Inputs) -> Programs:
        static = world.on_root(lambda: read_record(folder)["inputs"]["the static fields"])
        key = inputs.config.model_dump(exclude=_ARGUMENTS), inputs.layout, static
        if self._programs is None or key != self._key:
            self._programs = None  # two models may not fit on a device
            self._key, self._programs = key, make_programs(world, inputs)
        return self._programs


def run_here(world: World, folder: Path, runs: Sequence[Run], request: StopRequest) -> int:
    """Complete the runs that are not, and return how many failed. Every rank calls this."""
    todo = world.on_root(lambda: [run for run in runs if not run.is_complete(folder)])
    shared, failures = SharedPrograms(), 0
    if world.is_root:
        print(f"{len(runs) - len(todo)} of {len(runs)} runs in {folder} are complete", flush=True)
    for number, run in enumerate(todo, 1 + len(runs) - len(todo)):
        place, start = folder / run.path, time.perf_counter()
        config = world.on_root(partial(load_config, place / CONFIG_FILE))
        try:
            with redirect_stdout(io.StringIO()):  # each run has its own log
                run_campaign(world, config, place, request, lambda: None, partial(shared, place))
            outcome = f"{time.perf_counter() - start:.1f} s"
        except RunError as error:
            if world.size > 1:
                raise  # the other ranks may know nothing of it
            failures, outcome = failures + 1, f"failed: {error}"
        if world.is_root:
            print(f"run {number}/{len(runs)}  {run.label}  seed {run.seed}  {outcome}", flush=True)
    return failures
