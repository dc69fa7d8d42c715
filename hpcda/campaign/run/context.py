"""What both ensembles of a run work with."""

from collections.abc import Callable
from typing import NamedTuple

from hpcda.campaign.inputs import Inputs
from hpcda.campaign.programs.compiled import CompiledModel
from hpcda.campaign.programs.free_draws import FreeDraws
from hpcda.campaign.run.tables import Tables
from hpcda.parallel import BackgroundWriter, World


class RunContext(NamedTuple):
    """Every rank calls `after_batch` together, with how many particles it has just finished."""

    world: World
    inputs: Inputs
    model: CompiledModel
    writer: BackgroundWriter
    free_draws: FreeDraws
    tables: Tables
    after_batch: Callable[[int], None]
