"""Extra draws from one particle's proposal, for the posterior predictive check.

They are made during the run, where the devices and the compiled sampler are, and only their
predictions of the observations are kept. They change no result.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hpcda.campaign.assimilation import Assimilation
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.programs import Moment, Programs
from hpcda.campaign.store import files, parquet
from hpcda.filtering import Purpose
from hpcda.parallel import Ensemble

FOLDER = "draws"
FORMAT_VERSION = 1
DEFAULT_DRAWS = 32


def draw_if_due(
    inputs: Inputs,
    programs: Programs,
    parents: Ensemble,
    observed: Assimilation,
    moment: Moment,
    folder: Path,
    after_batch: Callable[[int], None],
) -> None:
    """In the chosen cycle, draw from the proposal of member 0. Every rank calls this."""
    world, output, cycle = parents.world, inputs.config.output, int(moment.cycle)
    wanted = DEFAULT_DRAWS * output.report if output.draws is None else output.draws
    count, offer = min(wanted, parents.size), observed.offer
    if not count or offer is None or observed.observations is None:
        return
    if cycle != world.on_root(lambda: output.draws_cycle or _last_observed_cycle(inputs)):
        return

    # Copies in an ensemble of the usual size need no new program. Evenly spaced ones share ranks.
    copies, _ = parents.resample(np.zeros(parents.size, int))
    skip = set(range(parents.size)) - set(np.arange(count) * parents.size // count)
    moment = moment._replace(purpose=np.int32(Purpose.PREDICTIVE_CHECK))
    own = {}
    for numbers, (particles, finite) in programs.sample(copies, moment, skip, observed.support):
        for number, particle, sound in zip(numbers, particles, finite, strict=True):
            if sound:
                own[number] = offer.listed(observed.predict(particle[-1]))
        after_batch(0)
    drawn = {number: row for part in world.allgather(own) for number, row in part.items()}
    if drawn:
        world.on_root(lambda: write_draws(folder, cycle, [drawn[n] for n in sorted(drawn)]))


def write_draws(folder: Path, cycle: int, predictions: list[np.ndarray]) -> None:
    """A column per draw, and a row for each row of the feedback that the model can predict."""
    columns = {f"draw_{n}": np.asarray(row, np.float32) for n, row in enumerate(predictions)}
    table = pa.table(columns, metadata={"hpcda_format": str(FORMAT_VERSION)})
    files.make_folder(folder / FOLDER)
    files.sweep(folder / FOLDER)
    with files.drafting(draws_path(folder, cycle)) as draft, draft.open("wb") as file:
        pq.write_table(table, file, use_dictionary=False, write_page_checksum=True)


def read_draws(path: Path) -> np.ndarray:
    """The predictions, `(row, draw)`."""
    return parquet.read_table(path, FORMAT_VERSION).to_pandas().to_numpy(np.float32)


def draws_path(folder: Path, cycle: int) -> Path:
    return folder / FOLDER / f"{cycle:06d}.parquet"


def _last_observed_cycle(inputs: Inputs) -> int:
    if inputs.config.observations.synthetic:
        return inputs.config.cycles
    return max(inputs.observing.survey.digests, default=0)
