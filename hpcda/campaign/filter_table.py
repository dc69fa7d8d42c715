"""The `[filter]` table: which method, and its settings."""

from typing import Annotated, Literal, NamedTuple, Self

from pydantic import (
    Field,
    StrictInt,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from hpcda.validation import Table

MAX_PARTICLES = 65536


class Method(NamedTuple):
    """What sets a method apart.

    Attributes:
        guided: It updates the parents by their look-ahead, and then samples with guidance.
            Otherwise it samples plain forecasts, and then updates those.
        update: By global weights and resampling, by a local Kalman transform, or not at all.
        probes: The default of `filter.probes`.
    """

    guided: bool
    update: Literal["resample", "kalman", "none"]
    probes: int = 0


METHODS = {
    "hybrid": Method(True, "kalman", probes=2),
    "auxiliary": Method(True, "resample"),
    "guided": Method(True, "none"),
    "bootstrap": Method(False, "resample"),
    "letkf": Method(False, "kalman"),
}


class FilterTable(Table):
    method: Literal["hybrid", "auxiliary", "guided", "bootstrap", "letkf"] = "hybrid"
    particles: StrictInt = Field(256, ge=1, le=MAX_PARTICLES)
    probes: StrictInt | None = Field(None, ge=0, le=MAX_PARTICLES)
    radius: float | None = Field(None, gt=0)
    inflation: Annotated[float, Field(ge=1, le=10)] | Literal["adaptive"] = "adaptive"
    relaxation: float = Field(0.5, ge=0, le=1)
    n_eff: tuple[float, float] | None = None
    n_eff_share: tuple[float, float] = (60 / 256, 70 / 256)
    resampler: Literal["systematic", "stratified", "residual", "multinomial"] = "systematic"

    @property
    def kind(self) -> Method:
        return METHODS[self.method]

    @property
    def probe_count(self) -> int:
        """Only a look-ahead lacks the forecast's variance, and only an update has a use for it."""
        if not self.kind.guided or self.kind.update == "none":
            return 0
        return min(self.kind.probes if self.probes is None else self.probes, self.particles)

    @property
    def needs_predictions(self) -> bool:
        """Whether one rank must see what every particle predicts of every observation."""
        return self.kind.update == "kalman" or self.probe_count > 0

    @property
    def window(self) -> tuple[float, float]:
        """The least and the greatest `N_eff`."""
        low, high = (max(1.0, share * self.particles) for share in self.n_eff_share)
        return self.n_eff or (low, high)

    @field_validator("inflation", mode="wrap")
    @classmethod
    def _one_message(cls, value: object, validate: ValidatorFunctionWrapHandler) -> object:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError(f'{value!r} is neither "adaptive" nor a factor from 1 to 10') from None

    @model_validator(mode="after")
    def _thresholds_are_possible(self) -> Self:
        if not 0 < self.n_eff_share[0] <= self.n_eff_share[1] <= 1:
            raise ValueError(
                f"n_eff_share is {list(self.n_eff_share)}. Give [min, max] with 0 < min <= max <= 1"
            )
        if not 1 <= self.window[0] <= self.window[1] <= self.particles:
            raise ValueError(
                f"n_eff is {list(self.window)}, which {self.particles} particles cannot meet. "
                f"Set filter.n_eff to [min, max] with 1 <= min <= max <= {self.particles}"
            )
        return self
