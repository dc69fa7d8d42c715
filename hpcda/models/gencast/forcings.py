"""The time of year and of day, as the network sees them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

FORCINGS = ("day_progress_cos", "day_progress_sin", "year_progress_cos", "year_progress_sin")

_DAY = 1440  # minutes
_YEAR = 365.24219 * _DAY


def forcings(time: Array, lon: np.ndarray) -> Array:
    """`FORCINGS` at `time` (int32 minutes since 1970), as `(lon, 4)`."""
    # Whole years come off in integers: float32 cannot hold the minutes since 1970.
    years, minutes = jnp.divmod(time, round(_YEAR))
    year = jnp.full(len(lon), (minutes + years * (round(_YEAR) - _YEAR)) / _YEAR)
    day = (time % _DAY) / _DAY + lon / 360
    waves = [wave(2 * np.pi * turns) for turns in (day, year) for wave in (jnp.cos, jnp.sin)]
    return jnp.stack(waves, axis=-1)
