"""One operator for a table of any kinds of observation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from hpcda.data.grid import Grid, Plane
from hpcda.data.layout import Layout
from hpcda.observations.instruments.base import Instrument
from hpcda.observations.operators.columns import Columns
from hpcda.observations.operators.interpolation import corners
from hpcda.observations.operators.linear import Joined, Operator
from hpcda.observations.operators.reports import Terrain, padded, report_operator

POINTS = ""  # the part of all variables that have no instrument


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reordered:
    """Row `i` is the operator's row `order[i]`."""

    operator: Operator
    order: Any

    def __call__(self, state: Array) -> Array:
        return self.operator(state)[self.order]

    def support(self, grid: Grid | Plane) -> np.ndarray | None:
        return self.operator.support(grid)


@dataclass(frozen=True)
class Observer:
    """A model, with the `instruments` of some variables. All others are read at points."""

    layout: Layout
    terrain: Terrain = field(default_factory=Terrain)
    instruments: Mapping[str, Instrument] = field(default_factory=dict)

    def parts(self, reports: pd.DataFrame) -> dict[str, np.ndarray]:
        """The rows of `POINTS` and of each instrument, for those that have any."""
        masks = {name: (reports["variable"] == name).to_numpy() for name in self.instruments}
        masks = {POINTS: ~reports["variable"].isin(list(masks)).to_numpy()} | masks
        return {name: np.flatnonzero(mask) for name, mask in masks.items() if mask.any()}

    def with_ground(self, reports: pd.DataFrame) -> pd.DataFrame:
        """As an instrument gets them."""
        around = corners(self.layout.globe, *reports[["lat", "lon"]].to_numpy(float).T)
        return reports.assign(ground=self.terrain.height(around), land=self.terrain.land(around))

    def operator(
        self, reports: pd.DataFrame, room: Mapping[str, int] | None = None, by_height: bool = False
    ) -> Operator:
        """In the reports' order, and then padded to the `room` of all parts."""
        parts = self.parts(reports)
        room = room or {name: len(rows) for name, rows in parts.items()}
        operators: list[Operator] = []
        order, first = np.zeros(sum(room.values()), np.int32), 0
        for name, capacity in room.items():
            rows = parts.get(name, np.zeros(0, int))
            order[rows], own = first + np.arange(len(rows)), reports.iloc[rows]
            first += capacity
            if name == POINTS:
                points = report_operator(own, self.layout, self.terrain, capacity, by_height)
                operators.append(points)
            else:
                columns = Columns.of(self.instruments[name], self.with_ground(own), self.layout)
                operators.append(padded(columns, capacity))
        return operators[0] if len(room) == 1 else Reordered(Joined(tuple(operators)), order)
