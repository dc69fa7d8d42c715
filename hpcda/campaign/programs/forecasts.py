"""A forecaster's work on every particle of an ensemble, in batches on each rank's host."""

from collections.abc import Iterator

import numpy as np

from hpcda.campaign.inputs import Inputs
from hpcda.campaign.programs.compiled import CompiledModel
from hpcda.filtering.keys import Key, Purpose
from hpcda.filtering.particle import Conditions, Draw
from hpcda.models.forecaster import Forecaster
from hpcda.parallel import Ensemble, World


class BatchedForecaster:
    """It stands in for a `CompiledModel` where nothing looks ahead or guides."""

    attention = None

    def __init__(self, world: World, forecaster: Forecaster, batch: int) -> None:
        self._world, self._forecaster, self._batch = world, forecaster, batch

    def sample(
        self, ensemble: Ensemble, conditions: Conditions, skip: set[int], *_: object
    ) -> Iterator[tuple[list[int], Draw]]:
        """Batch by batch, this rank's numbers and their children. All ranks get as many batches."""
        key, purpose = Key(int(conditions.seed), int(conditions.cycle)), int(conditions.purpose)
        seeds, time = key.seeds(Purpose(purpose), ensemble.size), int(conditions.time)
        todo = [number for number in ensemble.numbers if number not in skip]
        for first in range(0, max(self._world.allgather(len(todo))), self._batch):
            numbers = todo[first : first + self._batch]
            parents = [ensemble.own[number] for number in numbers]
            children = np.empty((len(numbers), *ensemble.shape), np.float32)
            with self._world.agreeing():
                if numbers:
                    when = np.datetime64(time, "m"), seeds[numbers]
                    children[:, 1] = self._forecaster.next_states(parents, *when)
            finite = np.zeros(len(numbers), bool)
            for row, parent in enumerate(parents):
                children[row, 0] = parent[1]
                finite[row] = np.all(np.isfinite(children[row, 1]) | np.isnan(parent).any(axis=0))
            yield numbers, Draw(children, finite, None)


Runner = CompiledModel | BatchedForecaster


def runner_for(world: World, inputs: Inputs) -> Runner:
    if forecaster := inputs.forecaster:
        return BatchedForecaster(world, forecaster, inputs.config.model.batch)
    return CompiledModel(world, inputs)


def denoising(runner: Runner) -> CompiledModel:
    """For the methods that guide, which are refused a forecaster at the start."""
    assert isinstance(runner, CompiledModel)
    return runner
