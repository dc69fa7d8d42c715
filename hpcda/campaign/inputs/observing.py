"""A campaign's observations, synthetic and from files, in the same shapes for every cycle."""

import hashlib
import logging
import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from hpcda.campaign.inputs.loaders import Climate
from hpcda.campaign.inputs.rules import CURRENT_RULES, Rules
from hpcda.config.tables import Config
from hpcda.data.grid import Plane
from hpcda.data.times import show
from hpcda.errors import InputError
from hpcda.filtering import constants
from hpcda.filtering.keys import Purpose, random_key
from hpcda.filtering.observed import Predictor
from hpcda.models.gencast import Scaling
from hpcda.observations.operators import Joined, Operator, Terrain, report_operator
from hpcda.observations.plane import at_nodes
from hpcda.observations.quality import Screen, by_name
from hpcda.observations.readers import read_observations
from hpcda.observations.spool import REPORTS, Spool, find_files, to_arrow
from hpcda.observations.status import STATUSES, Status
from hpcda.observations.synthetic import SyntheticObservations
from hpcda.observations.table import CycleTable, is_placed, stack_tables
from hpcda.observations.tally import Tally

ROUND = 256  # capacities are multiples, so that a longer campaign often finds its programs cached
MAX_PREDICTIONS = 2**30  # samples × observations of a Kalman update: 4 GiB
FORECAST_FLOOR = 0.5  # of the typical change in 12 hours

logger = logging.getLogger(__name__)


class Survey(NamedTuple):
    """What the files hold: a hash for each cycle with reports, and the room that all fit in.

    `nodes` is the support's capacity, or 0 if the model is best differentiated everywhere.
    """

    digests: dict[int, str]
    rows: int
    nodes: int
    tally: Tally
    has_heights: bool


class Observing:
    """Files are read on first use, by the rank that asks. `truth` gives a cycle's state."""

    def __init__(
        self,
        config: Config,
        scaling: Scaling | Climate,
        orography: np.ndarray | None,
        start: np.datetime64,
        truth: Callable[[int], np.ndarray],
        step: np.timedelta64,
        seed: int,
        rules: Rules = CURRENT_RULES,
    ) -> None:
        self._config, self._settings = config, config.observations
        self._layout, self._start, self._truth = scaling.layout, start, truth
        self._step, self._seed, self._rules = step, seed, rules
        if self._settings.files and isinstance(self._layout.grid, Plane):
            raise InputError(
                "observations.files needs a model on the globe. Use observations.synthetic."
            )
        self._terrain, self._stddev = Terrain(orography), scaling.stddev
        quality, networks = self._settings.quality, self._settings.synthetic
        self._screen = Screen(
            self._layout, scaling.mean, scaling.stddev, orography, quality, config.seed
        )
        self._synthetic = None
        if networks:
            self._synthetic = SyntheticObservations(
                networks, self._layout, scaling.stddev, self._terrain
            )
        floors = FORECAST_FLOOR * scaling.z_stddev / scaling.stddev
        self._floors = {
            name: floors[self._layout.channels_of(name)].mean() for name in self._layout.variables
        }
        self._other_floor = float(np.median(floors))

    def network_files(self) -> dict[str, Path]:
        """The users' files that synthetic networks depend on, by a name for the record."""
        files = self._synthetic.files if self._synthetic else []
        return {f"observations.synthetic ({n}: {p.name})": p for n, p in enumerate(files, 1)}

    def check_room(self) -> None:
        """Reports are thinned to fit, but a synthetic network is the experiment itself."""
        settings, room = self._config.filter, room_for_observations(self._config)
        if self._synthetic and (count := self._synthetic.size) > room:
            raise InputError(
                f"observations.synthetic has {count:,} observations in a cycle, and with "
                f'{settings.particles:,} particles filter.method = "{settings.method}" takes '
                f'{room:,}. Use fewer of either, or filter.method = "auxiliary".'
            )

    def fixed_support(self) -> np.ndarray | None:
        """The few grid nodes that are observed, if no file makes them vary by cycle."""
        support = self._synthetic.support if self._synthetic and not self._settings.files else None
        return support if support is not None and self._is_sparse(len(support)) else None

    @cached_property
    def survey(self) -> Survey:
        """Read every file and screen every cycle."""
        digests, rows, nodes, tally, has_heights = {}, 0, 0, Tally(), False
        for cycle in self._spool.counts if self._settings.files else ():
            reports, in_window = self._read(self._spool, cycle)
            tally.add(screened := self._screen(reports, in_window))
            if in_window.any():
                digests[cycle] = _digest(reports[in_window])
                has_heights |= bool(screened["height_level"].notna().any())
                rows = max(rows, int(is_placed(screened).sum()))
                nodes = max(nodes, len(self._support(screened)))
        if self._settings.files and not rows:
            nodes = len(self._drawn_support())
        room = (
            min(self._rounded(nodes), self._layout.grid.size // 2) if self._is_sparse(nodes) else 0
        )
        for doubt in tally.doubts():
            logger.warning(doubt)
        return Survey(digests, self._rounded(rows), room, tally, has_heights)

    @cached_property
    def capacity(self) -> int:
        """The rows that every cycle is padded to, synthetic ones included."""
        first = self.table(1)
        return first.capacity if first else self.survey.rows

    @property
    def first_cycle(self) -> int:
        """The first with reports from files, or else cycle 1."""
        return min(self.survey.digests, default=1)

    def describe(self, done: int = 0) -> str:
        """A line on the files, for the log of a campaign that has `done` some cycles."""
        within, left_out = self._spool.counts.total(), self._spool.left_out
        observed, to_run = sum(n > done for n in self.survey.digests), self._config.cycles - done
        return (
            f"Read {within:,} reports for the cycles, and {left_out:,} of other times or none. "
            f"{self.survey.tally.describe()}. "
            f"{observed} of {to_run} cycles to run have some in their window"
        )

    def counts(self) -> pd.DataFrame:
        """A row per cycle and a column per status, if the forecast were to reject nothing."""
        cycles = pd.RangeIndex(1, self._config.cycles + 1, name="cycle")
        counts = np.zeros((len(cycles), len(Status)), int)
        for cycle in cycles:
            if table := self.table(cycle):
                statuses = table.statuses(table.unchecked())
                counts[cycle - 1] = np.bincount(statuses, minlength=len(Status))
        return pd.DataFrame(counts, cycles, STATUSES).drop(columns="far_from_forecast")

    def table(self, cycle: int) -> CycleTable | None:
        """A cycle's observations, if it has any."""
        rows, nodes = self.survey.rows, self.survey.nodes
        operators, table, support = [], pd.DataFrame(), None
        if self._synthetic:
            operator, table = self._draw(self._synthetic, cycle)
            operators.append(operator)
        synthetic = len(table)
        if self._settings.files:
            reports = self._screen(*self._read(self._spool, cycle))
            table = stack_tables(table, reports)
            if rows:
                operators.append(self._operator(reports, rows, self.survey.has_heights))
            if nodes:
                observed = self._support(reports)
                padding = self._layout.grid.size + np.arange(nodes - len(observed))
                support = np.concatenate([observed, padding]).astype(np.int32)
        operator = operators[0] if len(operators) == 1 else Joined(tuple(operators))
        return self._table(cycle, table, synthetic, operator, rows, support)

    def given_table(self, cycle: int, given: pd.DataFrame | str | Path) -> CycleTable | None:
        """A cycle's observations from this frame or file alone."""
        if not isinstance(given, pd.DataFrame | str | Path):
            raise InputError(
                f"observations is a {type(given).__name__}. Give a data frame, or a file's path."
            )
        if isinstance(given, pd.DataFrame) and given.empty:
            return None
        if isinstance(self._layout.grid, Plane):
            values, table = at_nodes(given, self._layout, self._stddev, self._time(cycle))
            return self._table(cycle, self._as_exact(table, cycle), len(table), values, 0, None)

        found = read_observations(given, **self._settings.read.model_dump())
        spool = Spool([to_arrow(found, REPORTS)], self._start, cycle, self._step)
        reports = self._screen(*self._read(spool, cycle))
        if not (rows := self._rounded(int(is_placed(reports).sum()))):
            logger.warning("No observation that was given serves %s.", show(self._time(cycle)))
        operator: Operator = Joined(())
        if rows:
            operator = self._operator(reports, rows, bool(reports["height_level"].notna().any()))
        is_focused = self.fixed_support() is not None
        support = np.arange(self._layout.grid.size, dtype=np.int32) if is_focused else None
        return self._table(cycle, reports, 0, operator, rows, support)

    def _operator(self, reports: pd.DataFrame, rows: int, has_heights: bool) -> Operator:
        placed = reports[is_placed(reports)]
        return report_operator(placed, self._layout, self._terrain, rows, has_heights)

    def _table(
        self,
        cycle: int,
        table: pd.DataFrame,
        synthetic: int,
        operator: Predictor,
        rows: int,
        support: np.ndarray | None,
    ) -> CycleTable | None:
        """`rows` is the room for reports, after the `synthetic` rows."""
        if table.empty:
            return None
        floor = table["scale"] * by_name(table["variable"], self._floors, self._other_floor)
        return CycleTable(
            time=self._time(cycle),
            rows=table,
            synthetic=synthetic,
            operator=operator,
            capacity=synthetic + rows,
            floor=floor.to_numpy()[is_placed(table)],
            support=support,
            layout=self._layout,
            quality=self._settings.quality,
            room=room_for_observations(self._config) - synthetic,
        )

    @cached_property
    def _spool(self) -> Spool:
        paths, cycles = find_files(self._settings.files), self._config.cycles
        reports = self._rules.read_reports(paths, self._settings.read)
        spool = Spool(reports, self._start, cycles, self._step)
        if spool.span and not spool.counts:
            first, last = map(show, spool.span)
            raise InputError(
                f"observations.files has reports from {first} to {last}, but none for the cycles "
                f"from {show(self._time(1))} to {show(self._time(cycles))}. "
                "Change initial.time or cycles, or use other files."
            )
        return spool

    def _time(self, cycle: int) -> np.ndarray:
        return self._start + self._step * np.asarray(cycle)

    def _read(self, spool: Spool, cycle: int) -> tuple[pd.DataFrame, np.ndarray]:
        reports = spool.read(cycle)
        hours = np.abs(reports["time"].to_numpy() - self._time(cycle)) / np.timedelta64(1, "h")
        return reports, hours <= self._settings.window_hours

    def _draw(self, networks: SyntheticObservations, cycle: int) -> tuple[Operator, pd.DataFrame]:
        key = random_key(self._seed, Purpose.OBSERVATION_NOISE, cycle)
        drawn = networks.draw(key, self._truth(cycle), self._time(cycle))
        table = networks.describe(self._time(cycle)).assign(
            value=np.asarray(drawn.values, float),
            error=np.asarray(drawn.error, float),
            scale=np.asarray(drawn.scale, float),
            status=np.where(drawn.used, Status.USED, Status.UNDEFINED).astype(np.int8),
        )
        return cast(Operator, drawn.operator), self._as_exact(table, cycle)

    def _as_exact(self, table: pd.DataFrame, cycle: int) -> pd.DataFrame:
        """With the columns of screened reports, for rows that have no station and no screening."""
        own = {"time": self._time(cycle), "instrument": table["error"], "withheld": False}
        return table.assign(station="", elevation=np.nan, **own)

    def _support(self, reports: pd.DataFrame) -> np.ndarray:
        """The nodes that the networks and the screened reports may be assimilated at."""
        usable = reports[(reports["status"] == Status.USED) & ~reports["withheld"]]
        if usable.empty:
            return self._drawn_support()
        operator = report_operator(usable, self._layout, self._terrain, len(usable))
        return np.union1d(self._drawn_support(), operator.support(self._layout.grid))

    def _drawn_support(self) -> np.ndarray:
        support = self._synthetic.support if self._synthetic else np.zeros(0, int)
        return np.arange(self._layout.grid.size) if support is None else support

    def _rounded(self, count: int) -> int:
        """Up by as much as a quarter if every run has new reports, so that few must compile."""
        step = max(ROUND, 2 ** count.bit_length() // 8) if self._config.catch_up else ROUND
        return -(-count // step) * step

    def _is_sparse(self, nodes: int) -> bool:
        """Whether it pays to focus the model on so many. Only GenCast can be focused."""
        return not self._config.model.factory and nodes <= self._layout.grid.size // 2


def room_for_observations(config: Config) -> float:
    """How many a cycle can have, so that every sample's predictions would fit one rank."""
    method = config.filter.build()
    samples = method.particles + constants.SAMPLES * method.pooled
    return MAX_PREDICTIONS // samples if method.is_kalman else math.inf


def _digest(reports: pd.DataFrame) -> str:
    """A SHA-256 of the reports in order, whatever files they came in."""
    digest = hashlib.sha256(reports["time"].to_numpy("datetime64[s]").astype("<i8").tobytes())
    heights = ["height_level"] if reports["height_level"].notna().any() else []
    for name in ("lat", "lon", "level", "elevation", "value", "error", "flagged", *heights):
        values = reports[name].to_numpy("<f8")
        digest.update(np.where(np.isnan(values), np.nan, values).tobytes())
    for name in ("variable", "kind", "station"):
        codes, distinct = pd.factorize(reports[name])
        digest.update(codes.astype("<i8").tobytes() + "\0".join(distinct.tolist()).encode())
    return digest.hexdigest()
