"""One cycle's observations across all ranks: their check, their likelihood and their feedback."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from hpcda.campaign.feedback import write_feedback
from hpcda.campaign.observing import Observing
from hpcda.data.grid import Grid, Plane
from hpcda.diffusion import Observations
from hpcda.filtering import Innovations, log_likelihood
from hpcda.observations.departures import Statistics
from hpcda.observations.sheet import ESTIMATES, Offer, Sheet, is_placed
from hpcda.parallel import Ensemble, World

PLAN_KEYS = ("verdict", "forecast_mean", "forecast_spread")
LAYERS_PER_E_FOLD = 8  # of pressure, within which a variable has one forecast variance


class Assimilation:
    """Rank 0 holds the table and decides; all ranks call each method and get the `offer`.

    A `plan` that an earlier run saved has the last word on what is used.
    """

    def __init__(
        self, world: World, observing: Observing, cycle: int, plan: Mapping[str, Any]
    ) -> None:
        self._world, self._cycle = world, cycle
        self._sheet: Sheet | None = None
        self._verdict = plan.get("verdict")

        def begin() -> Offer | None:
            self._sheet = observing.sheet(cycle)
            if self._sheet and self._verdict is None:
                self._verdict = self._sheet.unchecked()
            return self._offer()

        self.offer = world.on_root(begin)

    @property
    def observations(self) -> Observations | None:
        """What guides the sampling, if anything is left to."""
        used = self.offer and self.offer.observations.used.any()
        return self.offer.observations if self.offer and used else None

    @property
    def support(self) -> np.ndarray | None:
        return self.offer.support if self.offer and self.observations else None

    def one_by_one(self) -> Observations:
        """What to look ahead with, so that each observation has a prediction of its own."""
        assert self.offer
        return replace(self.offer.observations, operator=self.offer.operator)

    def predict(self, state: np.ndarray) -> np.ndarray:
        """What a state would have each observation be, `(capacity,)`."""
        return np.asarray(_observe(self._operator, state))

    def check(self, predictions: Sequence[np.ndarray]) -> dict[str, Any]:
        """Reject by this rank's particles' predictions. Returns `PLAN_KEYS`."""
        assert self.offer
        rows = self.offer.rows
        if self.offer.checked:
            forecast = _statistics(self._world, lambda: (one[:rows] for one in predictions), rows)

            def judge() -> tuple[np.ndarray, Offer | None]:
                assert self._sheet
                self._verdict = self._sheet.judge(forecast)
                return self._verdict, self._offer()

            self._verdict, self.offer = self._world.on_root(judge)
        # Only rank 0 saves the plan, so the others need no verdict in theirs.
        return dict(zip(PLAN_KEYS, (self._verdict, *self._estimates(predictions)), strict=True))

    def log_likelihood(self, predicted: np.ndarray) -> np.ndarray:
        assert self.offer
        return log_likelihood(self.offer.pool(predicted), self.offer.observations)

    def assimilated(self, predicted: np.ndarray) -> np.ndarray:
        """A prediction of each observation, as one of those that are used."""
        assert self.offer
        return self.offer.pool(predicted)[self.offer.observations.used]

    def innovations(
        self, predicted: np.ndarray, probes: np.ndarray, grid: Grid | Plane
    ) -> Innovations:
        """On rank 0, from all particles' `assimilated` predictions and the probes of every row."""
        assert self._sheet and self.offer
        observations, table = self.offer.observations, self._sheet.table
        used = np.flatnonzero(observations.used)
        rows = table.iloc[np.flatnonzero(is_placed(table))[used]]
        layer = np.round(LAYERS_PER_E_FOLD * np.log(rows["level"]))
        groups = rows.groupby(["kind", "variable", layer], observed=True, dropna=False)
        drawn = np.reshape([self.assimilated(one) for one in probes], (len(probes), len(used)))
        return Innovations(
            values=np.asarray(observations.values[used], float),
            error=np.asarray(observations.error[used], float),
            predicted=predicted,
            probes=drawn[np.isfinite(drawn).all(axis=1)],
            group=groups.ngroup().to_numpy(),
            positions=grid.embed(rows["lat"].to_numpy(), rows["lon"].to_numpy()),
        )

    def write_feedback(self, folder: Path, analysis: Ensemble, plan: Mapping[str, Any]) -> None:
        estimates = [np.zeros(0)] * len(ESTIMATES)
        if self.offer:
            predictions = [self.predict(one[-1]) for _, one in analysis.items()]
            forecast = plan["forecast_mean"], plan["forecast_spread"]
            estimates = [*forecast, *self._estimates(predictions)]

        def write() -> None:
            sheet, verdict = self._sheet, np.asarray(self._verdict)
            table = sheet.feedback(verdict, estimates) if sheet else None
            write_feedback(folder, self._cycle, table)

        self._world.on_root(write)

    @cached_property
    def _operator(self) -> Callable[[Array], Array]:
        assert self.offer
        return jax.device_put(self.offer.operator)

    def _offer(self) -> Offer | None:
        verdict = np.asarray(self._verdict)
        return self._sheet.offer(verdict) if self._sheet and len(verdict) else None

    def _estimates(self, predictions: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        offer = self.offer
        assert offer
        size = offer.rows + len(offer.leaders)
        _, mean, spread = _statistics(self._world, lambda: map(offer.listed, predictions), size)
        return mean.astype(np.float32), spread.astype(np.float32)


def _statistics(world: World, own: Callable[[], Iterable[np.ndarray]], size: int) -> Statistics:
    """Over the finite values of all ranks' particles. `own` gives this rank's, `(size,)` each."""
    sums, squares = np.zeros((2, size)), np.zeros(size)
    for values in own():
        finite = np.isfinite(values)
        sums += finite, np.where(finite, values, 0)
    count, total = world.sum(sums)
    mean = np.where(count > 0, total, np.nan) / np.maximum(count, 1)
    for values in own():
        squares += np.where(np.isfinite(values), values - mean, 0) ** 2
    spread = np.sqrt(world.sum(squares) / np.maximum(count - 1, 1))
    return Statistics(count, mean, np.where(count > 0, spread, np.nan))


@jax.jit
def _observe(operator: Callable[[Array], Array], state: Array) -> Array:
    return operator(state)
