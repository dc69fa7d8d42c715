"""What every kind of network has in common."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from hpcda.data.grid import Plane
from hpcda.data.layout import Layout
from hpcda.errors import InputError, suggest
from hpcda.observations.operators import Operator, Terrain
from hpcda.validation import Table, or_else

Positive = Annotated[float, Field(gt=0, strict=True)]


class Setting(NamedTuple):
    """What a network must know of the model. `stddev` is each channel's, over the climate."""

    layout: Layout
    stddev: np.ndarray
    terrain: Terrain


@dataclass(frozen=True)
class Rows:
    """The same measurements at each of some sites. Rows go site by site.

    `lat` and `lon` are by site. `variables`, `levels` (NaN if none) and `scales` (None if only the
    values can tell) are by measurement.
    """

    operator: Operator
    lat: np.ndarray
    lon: np.ndarray
    variables: Sequence[str]
    levels: np.ndarray
    scales: np.ndarray | None

    def __len__(self) -> int:
        return len(self.lat) * len(self.variables)


_NO_DEVIATION = (
    "is not a standard deviation. Give a positive number, or one for each variable, "
    "as in { temperature = 0.5 }"
)


class BaseNetwork(Table):
    """Some variables, and the standard deviation of their noise: one for all, or one for each."""

    moves: ClassVar[bool] = False

    kind: str
    variables: tuple[str, ...] = Field(min_length=1)
    error: Annotated[Positive | dict[str, Positive], or_else(_NO_DEVIATION)]

    def rows(self, setting: Setting, time: np.datetime64) -> Rows:
        """What the network observes. Only one that `moves` depends on the time."""
        raise NotImplementedError

    def errors(self, variables: Sequence[str]) -> np.ndarray:
        error = self.error
        return np.array([error[v] if isinstance(error, dict) else error for v in variables], "f4")

    def files(self, rows: Rows) -> list[Path]:
        """The files that its rows depend on."""
        return []

    def _require(self, known: Collection[str], lack: str = "the model does not predict") -> None:
        for name in self.variables:
            if name not in known:
                raise InputError(
                    f"observations.synthetic has {name!r}, which {lack}. {suggest(name, known)}"
                )

    def _require_globe(self, layout: Layout) -> None:
        if isinstance(layout.grid, Plane):
            raise InputError(
                f"observations.synthetic of kind {self.kind!r} needs a model on the globe. "
                'On a plane or ring, use "grid", "blocks" or "function".'
            )

    @model_validator(mode="after")
    def _has_an_error_for_each(self) -> Self:
        if isinstance(self.error, dict) and set(self.error) != set(self.variables):
            raise ValueError(
                f"error has {sorted(self.error)}, but variables has {sorted(self.variables)}. "
                "Give one error for each variable"
            )
        return self
