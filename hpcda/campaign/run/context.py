"""What both ensembles of a run work with."""

from collections.abc import Callable
from typing import NamedTuple

from hpcda.campaign.inputs import Inputs
from hpcda.campaign.programs.forecasts import Runner
from hpcda.campaign.programs.free_draws import FreeDraws
from hpcda.campaign.run.tables import Tables
from hpcda.parallel import BackgroundWriter, World
from hpcda.progress import Progress, Stages


class RunContext(NamedTuple):
    """`housekeeping` looks after the lock, the writer and requests to stop."""

    world: World
    inputs: Inputs
    model: Runner
    writer: BackgroundWriter
    free_draws: FreeDraws
    tables: Tables
    progress: Progress
    stages: Stages
    housekeeping: Callable[[], None]

    def after_batch(self, count: int, saved: bool = False) -> None:
        """Every rank calls this together, with how many particles it has just finished.

        Those that are `saved` are members, and count towards the whole campaign.
        """
        self.housekeeping()
        total = int(self.world.sum(count))
        self.stages.advance(total)
        if saved:
            self.progress.advance(total)
