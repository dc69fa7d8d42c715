"""The `[filter]` table."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StrictBool, StrictInt, ValidationInfo, model_validator

from hpcda.errors import suggest
from hpcda.filtering import constants
from hpcda.filtering.settings import METHODS, Filter
from hpcda.importing import anchor_function, installed
from hpcda.validation import Options, Table, or_else

ENTRY_POINTS = "hpcda.methods"
MAX_PARTICLES = 65536
MIN_PROBES = 2  # of the hybrid, by default

Factor = Annotated[
    Annotated[float, Field(ge=1, le=10)] | Literal["adaptive"],
    or_else('is neither "adaptive" nor a factor from 1 to 10'),
]


def _method(name: str, info: ValidationInfo) -> str:
    """An entry point is spelt out, so that its campaigns open where it is not installed."""
    if name in METHODS:
        return name
    if found := anchor_function(name, info.context or Path.cwd()):
        return found
    if name in (known := installed(ENTRY_POINTS)):
        return known[name]
    nearest = suggest(name, [*METHODS, *known])
    raise ValueError(f"{name!r} is no method. {nearest} For your own, write file.py:Class")


class FilterTable(Table):
    """It takes every key whatever the method, so that a sweep can vary the method."""

    method: Annotated[str, AfterValidator(_method)] = "hybrid"
    options: Options = Field(default_factory=dict)
    particles: StrictInt = Field(16, ge=1, le=MAX_PARTICLES)
    probes: StrictInt | None = Field(None, ge=0, le=MAX_PARTICLES)
    covariance: Literal["pooled", "ensemble"] = "pooled"
    antithetic: StrictBool | None = None
    radius: float | None = Field(None, gt=0)
    inflation: Factor = "adaptive"
    relaxation: float | None = Field(None, ge=0, le=1)
    n_eff: tuple[float, float] | None = None
    n_eff_share: tuple[float, float] = (60 / 256, 70 / 256)
    resampler: Literal["systematic", "stratified", "residual", "multinomial"] = "systematic"

    @property
    def names_its_method(self) -> bool:
        """If it does not, a forecaster gets `letkf`."""
        return "method" in self.model_fields_set

    def build(self) -> Filter:
        pooled = self.covariance == "pooled" and self.method in ("hybrid", "letkf")
        usual = max(MIN_PROBES, pooled * self.particles // constants.PARTICLES_PER_PROBE)
        probes = usual * (self.method == "hybrid") if self.probes is None else self.probes
        relaxation = 0.0 if pooled else constants.RELAXATION
        low, high = (max(1.0, share * self.particles) for share in self.n_eff_share)
        return Filter(
            self.method,
            self.particles,
            # Only a look-ahead lacks the forecast's variance, and only an update has a use for it.
            min(probes, self.particles) * (self.method in ("hybrid", "auxiliary")),
            pooled if self.antithetic is None else self.antithetic,
            pooled,
            self.radius,
            self.inflation,
            relaxation if self.relaxation is None else self.relaxation,
            self.n_eff or (low, high),
            self.resampler,
        )

    @model_validator(mode="after")
    def _thresholds_are_possible(self) -> Self:
        if not 0 < self.n_eff_share[0] <= self.n_eff_share[1] <= 1:
            raise ValueError(
                f"n_eff_share is {list(self.n_eff_share)}. Give [min, max] with 0 < min <= max <= 1"
            )
        low, high = self.build().n_eff
        if not 1 <= low <= high <= self.particles:
            raise ValueError(
                f"n_eff is {[low, high]}, which {self.particles} particles cannot meet. "
                f"Set filter.n_eff to [min, max] with 1 <= min <= max <= {self.particles}"
            )
        return self
