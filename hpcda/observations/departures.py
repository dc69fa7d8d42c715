"""The check of observations against the ensemble's forecast."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hpcda.observations.quantities import quantity_of
from hpcda.observations.status import Status

FEWEST = 5  # departures whose median says something about the ensemble
MEDIAN_TO_DEVIATION = 1.4826  # for a Gaussian


class Statistics(NamedTuple):
    """An ensemble's predictions of some rows: how many are finite, and their mean and spread."""

    finite: np.ndarray
    mean: np.ndarray
    spread: np.ndarray


def check_departures(
    rows: pd.DataFrame, forecast: Statistics, floor: np.ndarray, threshold: float
) -> np.ndarray:
    """Each row's verdict: USED, UNDEFINED or FAR_FROM_FORECAST.

    A row is far if `|value - mean| > threshold · σ`, where

        σ = max(σ₀, min(k σ₀, σ_c)),   σ₀² = error² + spread² + floor²,   σ_c² = error² + 2 scale².

    `floor` is the error of a forecast even from a perfect state, which the spread lacks. `k` is
    the median of `|value - mean| / σ₀` for the row's variable, as a deviation: an ensemble that
    has drifted must still take what would bring it back. It can drift no further than a random
    state is from the truth, `σ_c`, so a file that is all wrong does not vouch for itself.
    """
    value, error, scale = (rows[name].to_numpy(float) for name in ("value", "error", "scale"))
    defined = forecast.finite >= forecast.finite.max(initial=1)
    departure = np.abs(value - forecast.mean)
    expected = np.sqrt(error**2 + forecast.spread**2 + floor**2)
    widest = np.maximum(expected, np.sqrt(error**2 + 2 * scale**2))

    witness = defined & ~rows["withheld"].to_numpy() & (departure <= threshold * widest)
    ratios = pd.Series(np.where(witness, MEDIAN_TO_DEVIATION * departure / expected, np.nan))
    by_variable = ratios.groupby(quantity_of(rows))
    overall = ratios.median() if ratios.count() >= FEWEST else 1.0
    drift = by_variable.transform("median").where(by_variable.transform("count") >= FEWEST, overall)

    far = departure > threshold * np.clip(drift.to_numpy() * expected, expected, widest)
    return np.select([~defined, far], [Status.UNDEFINED, Status.FAR_FROM_FORECAST]).astype(np.int8)
