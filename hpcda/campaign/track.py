"""One ensemble's way through a campaign, cycle by cycle, across all ranks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcda.campaign.assimilation import PLAN_KEYS, Assimilation
from hpcda.campaign.diagnostics import Stopwatch
from hpcda.campaign.draws import draw_if_due
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.programs import Moment, Programs
from hpcda.campaign.store import EnsembleStore
from hpcda.data.times import minutes
from hpcda.diffusion import Observations
from hpcda.errors import RunError
from hpcda.filtering import Purpose, random_key, select
from hpcda.parallel import Ensemble, World

Plan = dict[str, Any]


class Track:
    """The filter's ensemble or, unless `guided`, the free one. Every rank calls each method.

    `after_batch` hears how many particles this rank has just saved.
    """

    def __init__(
        self,
        world: World,
        inputs: Inputs,
        programs: Programs,
        store: EnsembleStore,
        guided: bool,
        after_batch: Callable[[int], None],
    ) -> None:
        self.world, self.inputs, self.programs, self.store = world, inputs, programs, store
        self.guided, self.after_batch = guided, after_batch
        self.cycles = world.on_root(lambda: store.cycles)
        self.ensemble = self._restore()

    def advance(self) -> Plan:
        """Complete the next cycle, with whatever an earlier run left of it. Returns its record."""
        world, store, cycle = self.world, self.store, self.cycles + 1
        stopwatch = Stopwatch()
        with stopwatch("write"):
            world.on_root(lambda: store.begin(cycle))
            plan: Plan = world.on_root(lambda: store.load_plan(cycle) or {})
        observed = Assimilation(world, self.inputs.observing, cycle, plan) if self.guided else None
        if not plan:
            plan = self._choose_ancestors(cycle, observed, stopwatch)
            with stopwatch("write"):
                world.on_root(lambda: store.save_plan(cycle, plan))

        traffic = {}
        if self.guided:
            with stopwatch("exchange"):
                self.ensemble, moved = self.ensemble.resample(plan["ancestor"])
            traffic = {"states_moved": moved.states, "bytes_moved": moved.bytes}
        if observed:
            moment, folder = self._moment(cycle, observed.observations), store.path.parent
            draw_if_due(
                self.inputs,
                self.programs,
                self.ensemble,
                observed,
                moment,
                folder,
                self.after_batch,
            )
        with stopwatch("sample"):
            plan = self._sample(cycle, observed, plan, stopwatch)
        with stopwatch("write"):
            mean, spread = self._mean_and_spread()
            if observed:
                observed.write_feedback(store.path.parent, self.ensemble, plan)

        record = (
            {key: plan[key] for key in plan if key not in PLAN_KEYS} | traffic | stopwatch.seconds
        )
        time = self.inputs.time(cycle)[()]
        world.on_root(lambda: store.commit(cycle, time, mean, spread, record))
        self.cycles = cycle
        return record

    def _restore(self) -> Ensemble:
        size, shape = self.store.members, (2, *self.inputs.layout.shape)
        if self.cycles:
            return Ensemble.build(
                self.world, size, shape, lambda n: self.store.read(self.cycles, n)
            )
        if self.inputs.members > 1:
            return Ensemble.build(self.world, size, shape, lambda n: self.inputs.particle(n, size))
        start = self.world.on_root(lambda: self.inputs.particle(0, size))
        return Ensemble.build(self.world, size, shape, lambda _: start)

    def _moment(self, cycle: int, observations: Observations | None) -> Moment:
        purpose = Purpose.PROPOSAL if self.guided else Purpose.FREE_FORECAST
        seed, time = np.int32(self.inputs.seed), minutes(self.inputs.time(cycle))
        return Moment(seed, np.int32(purpose), np.int32(cycle), time, observations)

    def _choose_ancestors(
        self, cycle: int, observed: Assimilation | None, stopwatch: Stopwatch
    ) -> Plan:
        """Look ahead, check, weigh, temper and resample. Unobserved, each is its own ancestor."""
        size, config = self.ensemble.size, self.inputs.config
        plan = {"ancestor": np.arange(size), "replaced": np.zeros(size, bool)}
        if observed is None:
            return plan

        numbers, batches = [], []
        if observed.offer:
            with stopwatch("look_ahead"):
                moment = self._moment(cycle, observed.one_by_one())
                for batch, predicted in self.programs.look_ahead(self.ensemble, moment):
                    numbers += batch
                    batches.append(predicted)
                self.world.barrier()
            with stopwatch("gather"):
                plan |= observed.check(batches)
        if observed.observations is None:
            even = {"weight": np.full(size, 1 / size), "log_likelihood": np.zeros(size)}
            return plan | even | {"alpha": 1.0, "n_eff": size, "observations_used": 0}

        with stopwatch("gather"):
            values = [value for batch in batches for value in observed.log_likelihoods(batch)]
            gathered = self.world.gather_by_number(numbers, values, size)
            key = random_key(moment.seed, Purpose.RESAMPLING, moment.cycle)
            selection = select(key, gathered, config.filter.window, config.filter.resampler)
        return plan | {
            "ancestor": selection.ancestors,
            "weight": selection.weights,
            "log_likelihood": gathered,
            "alpha": selection.alpha,
            "n_eff": selection.n_eff,
            "observations_used": np.sum(observed.observations.used),
        }

    def _sample(
        self, cycle: int, observed: Assimilation | None, plan: Plan, stopwatch: Stopwatch
    ) -> Plan:
        """Draw and save the particles that are not on disk yet, and make them the ensemble."""
        store, own = self.store, self.ensemble.numbers
        moment = self._moment(cycle, observed.observations if observed else None)
        support = observed.support if observed else None
        failed = plan["replaced"].copy()
        with stopwatch("write"):
            done = store.finished(cycle, own) | {number for number in own if failed[number]}
        self.after_batch(len(done))

        draft = self.ensemble.draft()
        draws = self.programs.sample(self.ensemble, moment, done, support)
        for numbers, (particles, finite) in draws:
            with stopwatch("write"):
                sound = np.array(numbers, int)[finite].tolist()
                store.write(cycle, sound, particles[finite])
                for number, particle in zip(sound, particles[finite], strict=True):
                    draft[number] = particle
            failed[numbers] = ~finite
            self.after_batch(len(numbers))

        failed = self.world.sum(failed) > 0
        sources = _stand_ins(failed, cycle)
        if (failed != plan["replaced"]).any():
            # On record before any copy is written, or a restart would take a copy for a draw.
            plan = plan | {"replaced": failed}
            self.world.on_root(lambda: store.save_plan(cycle, plan))
        with stopwatch("write"):
            self.ensemble = draft.finish(lambda number: store.read(cycle, sources[number]))
            for number, particle in self.ensemble.items():
                if failed[number]:
                    store.write(cycle, number, particle)
        return plan | {"ancestor": plan["ancestor"][sources]}

    def _mean_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        size, zero = self.ensemble.size, np.zeros(self.inputs.layout.shape)
        mean = self.world.sum(sum((one[-1] for _, one in self.ensemble.items()), zero)) / size
        squares = sum(((one[-1] - mean) ** 2 for _, one in self.ensemble.items()), zero)
        return mean, np.sqrt(self.world.sum(squares) / max(size - 1, 1))


def _stand_ins(failed: np.ndarray, cycle: int) -> np.ndarray:
    """For each number, itself; for one that failed, a sound one, spread evenly over those."""
    sources, sound, count = np.arange(len(failed)), np.flatnonzero(~failed), failed.sum()
    if not len(sound):
        raise RunError(
            f"Every particle of cycle {cycle} turned non-finite; the cycles before it are whole. "
            "In a new folder, try more sampler.steps, a larger observation error, or "
            'model.precision = "float32".'
        )
    sources[failed] = sound[np.arange(count) * len(sound) // max(count, 1)]
    return sources
