"""One ensemble's way through a campaign, cycle by cycle, across all ranks."""

from collections import ChainMap
from collections.abc import Callable
from typing import cast

import numpy as np

from hpcda.campaign.analysis import Analysis, Plan
from hpcda.campaign.assimilation import PLAN_KEYS, Assimilation
from hpcda.campaign.diagnostics import Stopwatch
from hpcda.campaign.draws import draw_if_due
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.programs import Moment, Programs
from hpcda.campaign.store import EnsembleStore
from hpcda.campaign.store.forecasts import Forecasts
from hpcda.data.times import minutes
from hpcda.diffusion import Observations
from hpcda.errors import RunError
from hpcda.filtering import Purpose
from hpcda.parallel import Ensemble, World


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
        self._analysis = Analysis(world, inputs, store.path.parent)

    def advance(self) -> Plan:
        """Complete the next cycle, with whatever an earlier run left of it. Returns its record."""
        world, store, cycle = self.world, self.store, self.cycles + 1
        stopwatch = Stopwatch()
        with stopwatch("write"):
            world.on_root(lambda: store.begin(cycle))
            plan: Plan = world.on_root(lambda: store.load_plan(cycle) or {})
        observed = None
        if not self.guided:
            with stopwatch("sample"):
                plan = self._sample(cycle, None, plan, store, stopwatch)
            plan["ancestor"] = _stand_ins(plan["replaced"], cycle)
        else:
            observed = Assimilation(world, self.inputs.observing, cycle, plan)
            guides = self.inputs.config.filter.kind.guided
            steps = self._update_then_guide if guides else self._forecast_then_update
            plan = steps(cycle, observed, plan, stopwatch)
        with stopwatch("write"):
            mean, spread = self.ensemble.mean_and_spread()
            if observed:
                observed.write_feedback(store.path.parent, self.ensemble, plan)

        record = {key: plan[key] for key in plan if key not in PLAN_KEYS} | stopwatch.seconds
        time = cast(np.datetime64, self.inputs.time(cycle)[()])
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

    def _update_then_guide(
        self, cycle: int, observed: Assimilation, plan: Plan, stopwatch: Stopwatch
    ) -> Plan:
        if not plan:
            with stopwatch("look_ahead"):
                predicted, probes = self._look_ahead(cycle, observed)
            plan = self._decide(cycle, observed, predicted, probes, plan, stopwatch)
        traffic = self._update(cycle, plan, stopwatch)
        self._draw_for_check(cycle, observed)
        with stopwatch("sample"):
            plan = self._sample(cycle, observed, plan, self.store, stopwatch)
        return plan | traffic | {"ancestor": plan["ancestor"][_stand_ins(plan["replaced"], cycle)]}

    def _forecast_then_update(
        self, cycle: int, observed: Assimilation, plan: Plan, stopwatch: Stopwatch
    ) -> Plan:
        with stopwatch("write"):
            self.world.on_root(lambda: self.store.forecasts.begin(cycle))
        with stopwatch("sample"):
            plan = self._sample(cycle, None, plan, self.store.forecasts, stopwatch)
        if "ancestor" not in plan:
            members = self.ensemble.items() if observed.offer else ()
            predicted = {number: observed.predict(one[-1]) for number, one in members}
            plan = self._decide(cycle, observed, predicted, np.zeros((0, 0)), plan, stopwatch)
        traffic = self._update(cycle, plan, stopwatch)
        with stopwatch("write"):
            for number, particle in self.ensemble.items():
                self.store.write(cycle, number, particle)
        return plan | traffic | {"ancestor": _stand_ins(plan["replaced"], cycle)[plan["ancestor"]]}

    def _draw_for_check(self, cycle: int, observed: Assimilation) -> None:
        moment, folder = self._moment(cycle, observed.observations), self.store.path.parent
        draw_if_due(
            self.inputs, self.programs, self.ensemble, observed, moment, folder, self.after_batch
        )

    def _look_ahead(
        self, cycle: int, observed: Assimilation
    ) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """This rank's `H(μ)` by number, and all probes: `H(x) - H(μ)` for a few plain forecasts."""
        predicted: dict[int, np.ndarray] = {}
        if not observed.offer:
            return predicted, np.zeros((0, 0))
        moment = self._moment(cycle, observed.one_by_one())
        for numbers, batch in self.programs.look_ahead(self.ensemble, moment):
            predicted.update(zip(numbers, batch, strict=True))

        size, count = self.ensemble.size, self.inputs.config.filter.probe_count
        others = set(range(size)) - {size * n // count for n in range(count)}
        moment = moment._replace(purpose=np.int32(Purpose.PROBE), observations=None)
        own = {
            number: observed.predict(particle[-1]) - predicted[number]
            for numbers, (particles, _) in self.programs.sample(self.ensemble, moment, others, None)
            for number, particle in zip(numbers, particles, strict=True)
        }
        probes = ChainMap(*self.world.allgather(own))
        return predicted, np.array([probes[number] for number in sorted(probes)])

    def _decide(
        self,
        cycle: int,
        observed: Assimilation,
        predicted: dict[int, np.ndarray],
        probes: np.ndarray,
        plan: Plan,
        stopwatch: Stopwatch,
    ) -> Plan:
        """Check the observations, weigh the particles, and save the outcome."""
        with stopwatch("gather"):
            if observed.offer:
                plan = plan | observed.check(list(predicted.values()))
            plan = plan | self._analysis.decide(cycle, self.ensemble, observed, predicted, probes)
        with stopwatch("write"):
            self.world.on_root(lambda: self.store.save_plan(cycle, plan))
        return plan

    def _update(self, cycle: int, plan: Plan, stopwatch: Stopwatch) -> Plan:
        """Follow a plan. Returns what resampling moved."""
        with stopwatch("update"):
            self.ensemble = self._analysis.transform(cycle, self.ensemble, plan)
        with stopwatch("exchange"):
            self.ensemble, moved = self.ensemble.resample(plan["ancestor"])
        return {"states_moved": moved.states, "bytes_moved": moved.bytes}

    def _sample(
        self,
        cycle: int,
        observed: Assimilation | None,
        plan: Plan,
        store: EnsembleStore | Forecasts,
        stopwatch: Stopwatch,
    ) -> Plan:
        """Draw and save the particles that are not on disk yet, and make them the ensemble."""
        plan = {"replaced": np.zeros(self.ensemble.size, bool)} | plan
        own = self.ensemble.numbers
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
            self.world.on_root(lambda: self.store.save_plan(cycle, plan))
        with stopwatch("write"):
            self.ensemble = draft.finish(lambda number: store.read(cycle, sources[number]))
            for number, particle in self.ensemble.items():
                if failed[number]:
                    store.write(cycle, number, particle)
        return plan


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
