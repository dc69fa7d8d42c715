"""A model that only advances states. It may be written in anything."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcda.errors import InputError, UserCodeError
from hpcda.importing import brief, place_of
from hpcda.models.description import Description

Advance = Callable[[np.ndarray, np.datetime64, np.ndarray], ArrayLike]


@dataclass(frozen=True, eq=False)
class _Advancing:
    advance: Advance


@dataclass(frozen=True, eq=False)
class Forecaster(Description, _Advancing):
    """`Forecaster(advance, grid, variables, ...)`, with the keywords of `Description`.

    `advance(particles, time, seeds)` takes `(members, frames, rows, columns, channels)`, the newest
    frame last, to the `(members, rows, columns, channels)` states at `time`. A member's noise must
    come from its own seed alone. NaN marks a member that has failed.
    """

    def next_states(
        self, particles: Sequence[np.ndarray], time: np.datetime64, seeds: ArrayLike
    ) -> np.ndarray:
        """`advance`, for particles of two frames. Its arguments and its result are copies."""
        batch = np.array([particle[-self.frames :] for particle in particles], np.float32)
        name, time = getattr(self.advance, "__name__", "advance"), time.astype("datetime64[s]")
        try:
            found = self.advance(batch, time, np.array(seeds, np.int64))
            with np.errstate(over="ignore"):
                states = np.ma.array(found, np.float32, copy=True).filled(np.nan)
        except (Exception, SystemExit) as error:
            raise UserCodeError(
                f"The forecaster's {name}() failed in the step to {time}: {brief(error)}"
                f"{place_of(error)}. Mend it, and run the same command to go on. To have a "
                "member replaced instead, return NaN for it."
            ) from error
        if states.shape != (shape := (len(batch), *self.layout.shape)):
            what = "None" if found is None else f"the shape {states.shape}"
            raise UserCodeError(
                f"The forecaster's {name}() returns {what}. "
                f"Return (members, rows, columns, channels), here {shape}."
            )
        return states

    def __post_init__(self) -> None:
        if not callable(self.advance):
            raise InputError(
                f"The Forecaster's advance is a {type(self.advance).__name__}. "
                "Give a function advance(particles, time, seeds)."
            )
        super().__post_init__()
