"""Extra draws from one particle's proposal, for the posterior predictive check.

They are made during the run, where the devices and the compiled sampler are, and only their
predictions of the observations are kept. They change no result.
"""

from pathlib import Path

import numpy as np

from hpcda.campaign.inputs import Inputs
from hpcda.campaign.run.context import RunContext
from hpcda.filtering.keys import Purpose
from hpcda.filtering.methods import far_apart
from hpcda.filtering.observed import Observed
from hpcda.filtering.particle import Conditions, predict
from hpcda.parallel import Ensemble
from hpcda.store.draws import write_draws

DEFAULT_DRAWS = 32


def draw_if_due(
    context: RunContext,
    parents: Ensemble,
    shifts: Ensemble | None,
    y: Observed,
    conditions: Conditions,
    folder: Path,
) -> None:
    """In the chosen cycle, draw from the proposal of member 0. Every rank calls this."""
    world, inputs, cycle = context.world, context.inputs, int(conditions.cycle)
    output = inputs.config.output
    wanted = DEFAULT_DRAWS * output.report if output.draws is None else output.draws
    if not (count := min(wanted, parents.size)):
        return
    if cycle != world.on_root(lambda: output.draws_cycle or _last_observed_cycle(inputs)):
        return

    context.stages.begin(f"Cycle {cycle}: predictive check", count)
    first = np.zeros(parents.size, int)
    copies, shifts = parents.resample(first)[0], shifts.resample(first)[0] if shifts else None
    skip = set(range(parents.size)) - set(far_apart(count, parents.size))
    conditions = conditions._replace(purpose=np.int32(Purpose.PREDICTIVE_CHECK))
    own: dict[int, np.ndarray] = {}
    batches = context.model.sample(copies, conditions, skip, y.support, None, shifts)
    for numbers, (particles, finite, _) in batches:
        sound = zip(np.array(numbers, int)[finite].tolist(), particles[finite], strict=True)
        own |= {number: y.listed(row) for number, row in predict(y, dict(sound)).items()}
        context.after_batch(len(numbers))
    if drawn := parents.gathered(own):
        world.on_root(lambda: write_draws(folder, cycle, drawn))


def _last_observed_cycle(inputs: Inputs) -> int:
    if inputs.config.observations.synthetic:
        return inputs.config.cycles
    return max(inputs.observing.survey.digests, default=0)
