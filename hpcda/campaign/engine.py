"""The engine that runs one cycle across ranks, and picks it up after a restart."""

from collections import ChainMap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from hpcda.campaign.crew import Crew
from hpcda.campaign.draws import draw_if_due
from hpcda.campaign.open_cycle import OpenCycle
from hpcda.campaign.screening import check_background, feedback_writer, predict
from hpcda.campaign.stopwatch import Stopwatch
from hpcda.data.times import minutes
from hpcda.diffusion.spectrum import Spectrum
from hpcda.filtering.cycle import Filter
from hpcda.filtering.engine import Rows, stand_ins
from hpcda.filtering.innovations import Innovations
from hpcda.filtering.keys import Purpose, random_generator
from hpcda.filtering.observed import Observed, Predictions
from hpcda.filtering.particle import Conditions
from hpcda.filtering.regions import Partition, Transform
from hpcda.filtering.updates import Update
from hpcda.observations.table import CycleTable
from hpcda.parallel import Ensemble, Traffic, across_members, collect, share_rows
from hpcda.store import EnsembleStore
from hpcda.store.predictions import MAX_VALUES, read_predictions, write_predictions
from hpcda.store.restart import Restart


class RankEngine:
    """Every rank makes one, and calls each method. Without a `method` it serves the free ensemble.

    It saves each finished piece to the `files`. What an earlier run saved is returned in place of
    computing it. `last` is the decision of the cycle before, if the update learns.

    Attributes:
        y: The cycle's observations, less those that the forecast has rejected so far.
        lineage: For each particle now, the one of the cycle before that it descends from.
    """

    def __init__(
        self,
        crew: Crew,
        files: OpenCycle,
        method: Filter | None,
        spectrum: Spectrum | None,
        last: Any,
    ) -> None:
        self._crew, self._world, self._inputs = crew, crew.world, crew.inputs
        self._files, self._method, self._spectrum, self._last = files, method, spectrum, last
        self.cycle, self._is_saved = files.number, False
        self.domain, self.stopwatch = crew.inputs.layout.grid, Stopwatch()
        self.lineage, self.traffic = np.arange(files.store.members), Traffic(0, 0)
        purpose = Purpose.PROPOSAL if method else Purpose.FREE_FORECAST
        time = minutes(crew.inputs.time(self.cycle))
        self._conditions = Conditions.of(crew.inputs.seed, purpose, self.cycle, time)
        self._table: CycleTable | None = None
        self._decided: Any = None
        self.y = crew.world.on_root(self._read_observations) if method else None

    def look_ahead(
        self, ensemble: Ensemble, y: Observed, probed: Sequence[int]
    ) -> Predictions | None:
        if self._is_decided:
            return self._recall(y)
        with self.stopwatch("look_ahead"):
            predicted: dict[int, np.ndarray] = {}
            conditions = self._conditions._replace(observations=y.one_by_one())
            for numbers, batch in self._crew.model.look_ahead(ensemble, conditions):
                predicted.update(zip(numbers, batch, strict=True))
                self._crew.scribe.nudge()
            own = {
                number: predict(y, [(number, state[None])])[number] - predicted[number]
                for number, state in self.probe(ensemble, probed).items()
                if state is not None
            }
            probes = ChainMap(*self._world.allgather(own))
        return self._compare(ensemble, y, predicted, [probes[number] for number in probed])

    def expect(self, ensemble: Ensemble) -> Ensemble:
        with self.stopwatch("look_ahead"):
            found: dict[int, np.ndarray] = {}
            for numbers, batch in self._crew.model.expect(ensemble, self._conditions):
                found.update(zip(numbers, batch, strict=True))
                self._crew.after_batch(0)
            return ensemble.replaced(found.pop)

    def probe(self, ensemble: Ensemble, probed: Sequence[int]) -> dict[int, np.ndarray | None]:
        found: dict[int, np.ndarray | None] = dict.fromkeys(probed)
        conditions = self._conditions._replace(purpose=np.int32(Purpose.PROBE))
        others, crew = set(range(ensemble.size)) - set(probed), self._crew
        with self.stopwatch("look_ahead"):
            for numbers, draws in crew.model.sample(ensemble, conditions, others, None, crew.ahead):
                found.update(zip(numbers, draws.child[:, -1], strict=True))
                crew.after_batch(0)
        return found

    def combine(self, function: Callable[..., np.ndarray], *ensembles: Ensemble) -> Ensemble:
        frames = len(function(*(np.zeros((one.shape[0], 0)) for one in ensembles)))
        with self.stopwatch("update"):
            return ensembles[0].replaced(lambda n: function(*(e.own[n] for e in ensembles)), frames)

    def mean(self, ensemble: Ensemble) -> np.ndarray:
        with self.stopwatch("gather"):
            return ensemble.finite_mean()

    def rows(self, ensemble: Ensemble, function: Rows, shape: tuple[int, ...]) -> np.ndarray:
        with self.stopwatch("gather"):
            own = {n: np.reshape(function(n, one), (-1, *shape)) for n, one in ensemble.items()}
            return share_rows(ensemble, own, shape)

    def last_decision(self, update: Update) -> Any:
        return self._last or update.neutral()

    def generator(self) -> np.random.Generator:
        return random_generator(self._inputs.seed, Purpose.POOL, self.cycle)

    def observe(self, ensemble: Ensemble, y: Observed) -> Predictions | None:
        # A pool is cheap to predict again, so its large file need not precede the plan.
        if self._is_decided and not (self._method and self._method.update.samples):
            return self._recall(y)
        with self.stopwatch("gather"):
            return self._compare(ensemble, y, predict(y, ensemble.items()), [])

    def decide(self, update: Update, seen: Predictions | None) -> Any:
        files, pool = self._files, seen and seen.innovations and seen.innovations.pool
        # Only the smoother reads a pool's large file, and it needs every member's fields too.
        if self._inputs.config.output.keeps_everything if pool else not self._is_decided:
            with self.stopwatch("write"):
                self._keep_predictions(
                    seen and seen.innovations, self._world.size - 1 if pool else 0
                )
        if not self._is_decided:
            with self.stopwatch("gather"):
                decision = self._world.on_root(partial(self._decision, update, seen))
            with self.stopwatch("write"):
                files.settle(files.plan._replace(decision=decision))
        known = seen.so_far if seen else self.last_decision(update)
        self._decided = _carrying(update, files.plan.decision, known)
        return self._decided

    def resample(self, ensemble: Ensemble, ancestors: np.ndarray) -> Ensemble:
        if np.array_equal(ancestors, np.arange(ensemble.size)):
            return ensemble
        self.lineage = self.lineage[ancestors]
        with self.stopwatch("exchange"):
            ensemble, self.traffic = ensemble.resample(ancestors)
        return ensemble

    def transform(self, ensemble: Ensemble, function: Transform, partition: Partition) -> Ensemble:
        with self.stopwatch("update"):
            return across_members(ensemble, function, partition)

    def forecast(self, ensemble: Ensemble, antithetic: bool) -> Ensemble:
        forecasts = self._files.store.restart.forecasts(self.cycle)
        with self.stopwatch("write"):
            self._files.begin()
            self._world.on_root(lambda: forecasts.reserve(self.cycle))
        with self.stopwatch("sample"):
            return self._draw(ensemble, None, antithetic, forecasts)

    def sample(self, ensemble: Ensemble, y: Observed | None, antithetic: bool) -> Ensemble:
        if y:
            conditions = self._conditions._replace(spectrum=self._spectrum)
            draw_if_due(self._crew, ensemble, y, conditions, self._files.folder)
        self._is_saved = True
        with self.stopwatch("sample"):
            return self._draw(ensemble, y, antithetic, self._files.store)

    def save(self, ensemble: Ensemble) -> None:
        """Write what is left of the cycle's result: its members unless sampled, and feedback."""
        files = self._files
        if not self._is_saved:
            files.write(ensemble.numbers, list(ensemble.own.values()), files.store)
        if self._method:
            arguments = self._table, self.y, files.plan.check, ensemble
            files.write_on(0, feedback_writer(files.folder, self.cycle, *arguments))
            if self._method.update.carried:
                files.bequeath(self._decided)

    @property
    def _is_decided(self) -> bool:
        return self._files.plan.decision is not None

    def _decision(self, update: Update, seen: Predictions | None) -> Any:
        """Without the fields that it carries, which every rank has and a restart finds again."""
        rng = random_generator(self._inputs.seed, Purpose.RESAMPLING, self.cycle)
        decision = update.decide(seen, rng) if seen else self.last_decision(update)
        return _carrying(update, decision, update.neutral())

    def _keep_predictions(self, innovations: Innovations | None, rank: int) -> None:
        write = innovations and partial(
            write_predictions, self._files.folder, self.cycle, innovations
        )
        self._files.write_on(rank, write or (lambda: None))

    def _read_observations(self) -> Observed | None:
        self._table = table = self._crew.tables.take(self.cycle)
        check = self._files.plan.check
        return table.observed(check.verdict if check else table.unchecked()) if table else None

    def _compare(
        self,
        ensemble: Ensemble,
        y: Observed,
        predicted: dict[int, np.ndarray],
        probes: list[np.ndarray],
    ) -> Predictions | None:
        """From this rank's predictions of every report."""
        world, files = self._world, self._files
        with self.stopwatch("gather"):
            if not self._is_decided:
                y, check = check_background(world, self._table, y, predicted.values())
                self.y, files.plan = y, files.plan._replace(check=check, observations_used=y.count)
            if not y.count:
                return None
            values = [y.log_likelihood(one) for one in predicted.values()]
            likelihood = world.gather_by_number(list(predicted), values, ensemble.size)
            innovations = self._innovations(ensemble, y, predicted, probes)
            if probes:
                likelihood = world.on_root(lambda: cast(Innovations, innovations).log_likelihoods())
        if not self._is_decided:
            files.plan = files.plan._replace(log_likelihood=likelihood)
        return Predictions(y, likelihood, innovations)

    def _innovations(
        self,
        ensemble: Ensemble,
        y: Observed,
        predicted: dict[int, np.ndarray],
        probes: list[np.ndarray],
    ) -> Innovations | None:
        """On every rank if the update reads them, or else on rank 0 for weights and a smoother."""
        can_be_smoothed = (
            self._inputs.config.output.keeps_everything and y.count * ensemble.size <= MAX_VALUES
        )
        if not (can_be_smoothed or (self._method and self._method.needs_innovations)):
            return None
        own = {number: y.used(one) for number, one in predicted.items()}
        if self._shares_innovations:
            rows = share_rows(ensemble, {n: one[None] for n, one in own.items()}, (y.count,))
        else:
            rows = collect(ensemble, own, y.count)
        with self._world.agreeing():
            return y.innovations(rows, probes) if len(rows) else None

    def _recall(self, y: Observed) -> Predictions | None:
        if not y.count:
            return None
        innovations, files = None, self._files
        if self._shares_innovations:
            innovations = self._world.on_root(lambda: read_predictions(files.folder, self.cycle))
        return Predictions(y, files.plan.log_likelihood, innovations)

    @property
    def _shares_innovations(self) -> bool:
        return self._method is not None and self._method.update.reads == "innovations"

    def _draw(
        self,
        parents: Ensemble,
        y: Observed | None,
        antithetic: bool,
        store: EnsembleStore | Restart,
    ) -> Ensemble:
        """Draw and save the children that `store` does not have yet, and return them all."""
        crew, files, failed = self._crew, self._files, self._files.plan.replaced.copy()
        with self.stopwatch("write"):
            done = files.saved(parents.numbers, store) | {n for n in parents.own if failed[n]}
        crew.after_batch(len(done))

        drawn: dict[int, np.ndarray] = {}
        conditions = self._conditions._replace(antithetic=np.int32(antithetic))
        if y:
            conditions = conditions._replace(observations=y.observations, spectrum=self._spectrum)
        support, ahead = y.support if y else None, None if self._method else crew.ahead
        for numbers, (batch, finite, _) in crew.model.sample(
            parents, conditions, done, support, ahead
        ):
            sound = {n: one for n, one, ok in zip(numbers, batch, finite, strict=True) if ok}
            with self.stopwatch("write"):
                files.write(list(sound), list(sound.values()), store)
            drawn |= sound
            failed[numbers] = np.logical_not(finite)
            crew.after_batch(len(numbers))

        failed = self._world.sum(failed) > 0
        sources = stand_ins(failed, self.cycle)
        self.lineage = self.lineage[sources]
        with self.stopwatch("write"):
            if (failed != files.plan.replaced).any():
                # On record before any copy is written, or a restart would take a copy for a draw.
                files.settle(files.plan._replace(replaced=failed))
            if failed.any():
                files.confirm()
            missing = [number for number in parents.own if number not in drawn]
            drawn |= {number: store.read(self.cycle, int(sources[number])) for number in missing}
            if failed.any():
                copies = [number for number in parents.own if failed[number]]
                files.write(copies, [drawn[number] for number in copies], store)
        return parents.replaced(drawn.pop, frames=2)


def _carrying(update: Update, decision: Any, source: Any) -> Any:
    return decision._replace(**{name: getattr(source, name) for name in update.carried})
