"""A filter's settings. `hpcda status` reads them, so this must not wait for JAX."""

from dataclasses import dataclass
from typing import Literal

METHODS = ("hybrid", "auxiliary", "guided", "bootstrap", "letkf")


@dataclass(frozen=True)
class Filter:
    """The `[filter]` table, with every default worked out.

    Attributes:
        method: One of `METHODS`, or the `module:Class` of a user's own.
        probes: How many plain forecasts measure the variance that a look-ahead leaves out.
        antithetic: Whether particles get their noise in opposite pairs.
        pooled: Whether the Kalman update turns its samples and learns the model's error.
        n_eff: The least and the greatest effective size of tempered weights.
    """

    method: str
    particles: int
    probes: int
    antithetic: bool
    pooled: bool
    radius: float | None
    inflation: float | Literal["adaptive"]
    relaxation: float
    n_eff: tuple[float, float]
    resampler: str

    @property
    def is_own(self) -> bool:
        return self.method not in METHODS

    @property
    def looks_ahead(self) -> bool:
        """Whether a guided sample ends the cycle."""
        return self.method in ("hybrid", "auxiliary", "guided")

    @property
    def is_kalman(self) -> bool:
        return self.method in ("hybrid", "letkf")

    @property
    def resamples(self) -> bool:
        return self.method in ("auxiliary", "bootstrap")
