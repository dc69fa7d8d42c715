"""One cycle's observations, from their screening to what became of each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from hpcda.data.layout import Layout
from hpcda.diffusion import Observations
from hpcda.observations.departures import Statistics, check_departures
from hpcda.observations.pooling import Pool, Pooled, reduce_reports
from hpcda.observations.quality import Quality, Status

ESTIMATES = ("forecast_mean", "forecast_spread", "analysis_mean", "analysis_spread")


class Offer(NamedTuple):
    """What every rank needs of a cycle's observations.

    Attributes:
        observations: What the filter assimilates, pooled and padded.
        operator: Predicts the `rows` observations one by one, rejected ones too, and then padding.
        leaders: The rows of `observations` that are superobservations.
        support: The padded grid nodes that guidance differentiates at, if they vary by cycle.
        checked: Whether any row is to be checked against the forecast.
    """

    observations: Observations
    operator: Callable[[Array], Array]
    rows: int
    pool: Pool
    leaders: np.ndarray
    support: np.ndarray | None
    checked: bool

    def listed(self, predicted: np.ndarray) -> np.ndarray:
        """The operator's output as the feedback lists it: the rows, then the superobservations."""
        pooled = self.pool(predicted)[self.leaders] if len(self.leaders) else []
        return np.concatenate([predicted[: self.rows], pooled])


def is_placed(table: pd.DataFrame) -> np.ndarray:
    """Which screened rows the model can predict, sound or not."""
    return table["status"].to_numpy() < Status.UNOBSERVABLE


@dataclass(frozen=True)
class Sheet:
    """`table` has the `synthetic` rows and then the screened reports. `operator` predicts those
    that are placed, in `capacity` rows, and `floor` is the least error of their forecasts.

    A verdict is a status for each placed row. It decides all else.
    """

    time: np.ndarray
    table: pd.DataFrame
    synthetic: int
    operator: Callable[[Array], Array]
    capacity: int
    floor: np.ndarray
    support: np.ndarray | None
    layout: Layout
    quality: Quality

    def unchecked(self) -> np.ndarray:
        """The verdict without a forecast."""
        return self._column("status")

    def judge(self, forecast: Statistics) -> np.ndarray:
        """The verdict, given the ensemble's predictions of the placed rows."""
        verdict, checked = self.unchecked(), self._checked()
        rows = self.table.iloc[np.flatnonzero(is_placed(self.table))[checked]]
        predictions = Statistics(*(values[checked] for values in forecast))
        threshold = self.quality.threshold
        verdict[checked] = check_departures(rows, predictions, self.floor[checked], threshold)
        return verdict

    def statuses(self, verdict: np.ndarray) -> np.ndarray:
        """The final status of every row of the table."""
        return self._decide(verdict)[0]

    def offer(self, verdict: np.ndarray) -> Offer:
        status, pool = self._decide(verdict)
        columns = {
            "values": pool(self._column("value")),
            "error": pool.error(self._column("instrument"), self._column("error")),
            "scale": pool(self._column("scale")),
        }
        padding = 0, self.capacity - len(verdict)
        padded = Pool(np.pad(pool.leader, padding), np.pad(pool.weight, padding))
        guided = self.operator
        if self.capacity > self.synthetic:
            guided = Pooled(guided, padded.leader.astype("int32"), padded.weight.astype("float32"))
        observations = Observations(
            guided,
            used=np.pad(pool(1) > 0, padding),
            **{name: np.pad(rows, padding).astype(np.float32) for name, rows in columns.items()},
        )
        leaders, checked = self._leaders(status, pool), bool(self._checked().any())
        return Offer(
            observations, self.operator, len(verdict), padded, leaders, self.support, checked
        )

    def feedback(self, verdict: np.ndarray, estimates: list[np.ndarray]) -> pd.DataFrame:
        """The table, then the superobservations. The `ESTIMATES` are as an offer lists them."""
        status, pool = self._decide(verdict)
        placed, leaders = is_placed(self.table), self._leaders(status, pool)
        averaged = status == Status.AVERAGED
        pointer = np.full(len(status), -1)
        pointer[averaged] = len(status) + np.searchsorted(leaders, pool.leader[averaged[placed]])
        table = self.table.assign(status=status, superobservation=pointer)
        if len(leaders):
            table = stack_tables(table, self._superobservations(pool, leaders))
        listed = np.concatenate([placed, np.ones(len(leaders), bool)])
        columns = np.full((len(ESTIMATES), len(table)), np.nan, np.float32)
        columns[:, listed] = estimates
        return table.assign(**dict(zip(ESTIMATES, columns, strict=True)))

    def _column(self, name: str) -> np.ndarray:
        return self.table[name].to_numpy()[is_placed(self.table)]

    def _checked(self) -> np.ndarray:
        checked = self.unchecked() == Status.USED
        checked[: self.synthetic] &= self.quality.check_synthetic
        return checked

    def _decide(self, verdict: np.ndarray) -> tuple[np.ndarray, Pool]:
        """The table's statuses, and the pool of the placed rows."""
        status, placed = self.table["status"].to_numpy().copy(), is_placed(self.table)
        status[placed] = verdict
        pool = Pool(np.arange(len(verdict)), (verdict == Status.USED).astype(float))
        sound = self.synthetic + np.flatnonzero(verdict[self.synthetic :] == Status.USED)
        if len(sound):
            rows = np.flatnonzero(placed)[sound]
            status[rows], reduced = reduce_reports(
                self.table.iloc[rows], self.layout, self.time, self.quality.reduce
            )
            pool.leader[sound], pool.weight[sound] = sound[reduced.leader], reduced.weight
        return status, pool

    def _leaders(self, status: np.ndarray, pool: Pool) -> np.ndarray:
        return np.unique(pool.leader[status[is_placed(self.table)] == Status.AVERAGED])

    def _superobservations(self, pool: Pool, leaders: np.ndarray) -> pd.DataFrame:
        means = {name: pool(self._column(name)) for name in ("lat", "level", "elevation", "value")}
        lon = np.radians(np.where(pool.weight > 0, self._column("lon"), 0))
        means["lon"] = np.degrees(np.arctan2(pool(np.sin(lon)), pool(np.cos(lon))))
        means["error"] = pool.error(self._column("instrument"), self._column("error"))
        return self.table.iloc[np.flatnonzero(is_placed(self.table))[leaders]].assign(
            **{name: values[leaders] for name, values in means.items()},
            time=self.time,
            station="",
            kind=pd.Categorical(["superobservation"] * len(leaders)),
            status=np.int8(Status.USED),
            superobservation=-1,
        )


def stack_tables(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """One table after another. Names stay categorical, which pandas alone would undo."""
    if first.empty or second.empty:
        return second if first.empty else first
    types = {
        name: pd.CategoricalDtype(sorted({*first[name].unique(), *second[name].unique()}))
        for name in ("variable", "kind")
    }
    return pd.concat([first.astype(types), second.astype(types)], ignore_index=True)
