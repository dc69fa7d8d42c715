"""What a campaign must know of the states of a user's model."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from hpcda.data.grid import Grid, Plane
from hpcda.data.layout import Layout
from hpcda.diffusion.precision import full_precision
from hpcda.errors import InputError
from hpcda.importing import brief

MAX_HOURS = 24 * 31


@dataclass(frozen=True, eq=False)
class Description:
    """A state is `(rows, columns, channels)`, and a particle is two of them, the newer last.

    Attributes:
        variables: In the order of the channels.
        start: `key → state` or `key → particle`, from which a twin experiment's truth is drawn.
        mean, stddev: Of the climate: one number, or one for each channel. `stddev` is the unit of
            the guidance's linear solve. With `mean`, files in other units are refused.
        frames: How many of a particle's states the model reads.
        hours: From one state to the next.
        levels: In hPa. Each variable of `on_levels` has a channel for each.
        masked: The variables that may be NaN in places, as sea temperature is over land.
        orography: The height of the ground in m, `(rows, columns)`, to correct stations by.
    """

    grid: Grid | Plane
    variables: Sequence[str]
    _: KW_ONLY
    start: Callable[[Array], ArrayLike] | None = None
    mean: ArrayLike | None = None
    stddev: ArrayLike = 1.0
    frames: int = 1
    hours: float = 12
    levels: Sequence[int] = ()
    on_levels: Sequence[str] = ()
    masked: Sequence[str] = ()
    orography: ArrayLike | None = None

    def __post_init__(self) -> None:
        if problem := self._problem():
            raise InputError(f"The {type(self).__name__}'s {problem}.")

    @property
    def layout(self) -> Layout:
        surface = tuple(name for name in self.variables if name not in self.on_levels)
        aloft, levels = tuple(self.on_levels), tuple(map(int, self.levels))
        return Layout(self.grid, surface, aloft, levels, tuple(self.variables))

    @property
    def step(self) -> np.timedelta64:
        return np.timedelta64(round(60 * self.hours), "m")

    def by_channel(self, values: ArrayLike | None) -> np.ndarray:
        """One number for each channel; NaN for None."""
        return np.broadcast_to(np.asarray(values, np.float32), self.layout.shape[-1:])

    @full_precision()
    def starting_particle(self, key: Array) -> np.ndarray:
        """What `start` gives, as two states."""
        assert self.start
        try:
            start = np.asarray(self.start(key), np.float32)
        except Exception as error:
            raise InputError(f"The model's start(key) failed: {brief(error)}.") from error
        shape = (2, *self.layout.shape)
        if start.shape not in (shape, shape[1:]):
            raise InputError(
                f"The model's start(key) has the shape {start.shape}. Return a state {shape[1:]}, "
                f"or a particle {shape}."
            )
        return np.broadcast_to(start, shape)

    def _problem(self) -> str | None:
        names = self.variables
        if not isinstance(self.grid, Grid | Plane):
            return f"grid is {self.grid!r}. Give an hpcda.Plane or an hpcda.Grid"
        if isinstance(self.grid, Grid) and not _is_ordered(self.grid):
            return "grid must have ascending latitudes, and ascending longitudes from 0 up to 360"
        if isinstance(names, str) or not names or not all(isinstance(name, str) for name in names):
            return f'variables is {names!r}. Give a list of names, such as ["height"]'
        taken = {*self.grid.dims, "time", "member", "level"}
        if len(set(names)) < len(names) or taken & set(names):
            return f"variables is {names!r}. Give distinct names, other than {sorted(taken)}"
        for key, chosen in {"on_levels": self.on_levels, "masked": self.masked}.items():
            if isinstance(chosen, str) or not set(chosen) <= set(names):
                return f"{key} is {chosen!r}. Give a list of some of {list(names)}"
        whole = {int(level) for level in self.levels if level == int(level) > 0}
        if len(whole) < len(self.levels) or bool(whole) != bool(self.on_levels):
            return "levels and on_levels go together. Give distinct whole hPa, and their variables"
        if self.frames not in (1, 2):
            return f"frames is {self.frames!r}. A model can read the last 1 or 2 states"
        if not 0 < self.hours <= MAX_HOURS or round(60 * self.hours, 6) % 1:
            return f"hours is {self.hours!r}. Give whole minutes, up to {MAX_HOURS} hours"
        if self.orography is not None and np.shape(self.orography) != self.grid.shape:
            return f"orography has the shape {np.shape(self.orography)}. Give {self.grid.shape}"
        return self._climate_problem()

    def _climate_problem(self) -> str | None:
        count = self.layout.shape[-1]
        for key, values in {"mean": self.mean, "stddev": self.stddev}.items():
            numbers = np.asarray(0 if values is None and key == "mean" else values, float)
            if numbers.shape not in ((), (count,)) or not np.isfinite(numbers).all():
                return f"{key} must be one finite number, or one for each of the {count} channels"
        return None if np.all(self.by_channel(self.stddev) > 0) else "stddev must be positive"


def _is_ordered(grid: Grid) -> bool:
    ascends = all((np.diff(axis) > 0).all() for axis in (grid.lat, grid.lon))
    inside = grid.size and max(map(abs, grid.lat)) <= 90 and 0 <= grid.lon[0] <= grid.lon[-1] < 360
    return bool(ascends and inside)
