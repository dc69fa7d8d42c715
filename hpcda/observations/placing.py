"""Where in the model each observation lies, and whether the model has a counterpart of it."""

import numpy as np
import pandas as pd

from hpcda.observations.operators import Observer, observable_variables, unobservable
from hpcda.observations.standard_atmosphere import standard_pressure
from hpcda.observations.status import Status

ELEVATIONS = -500, 20_000


def place(
    reports: pd.DataFrame, observer: Observer, in_window: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The reports with their `level`, and a status that is USED for those that can be predicted.

    One on a height gets the level that the standard atmosphere has there.
    """
    layout, instruments = observer.layout, observer.instruments
    recipes = observable_variables(layout)
    at_surface = reports["variable"].isin([n for n in recipes if not recipes[n].has_level])
    level = reports["level"].mask(at_surface)
    height = reports["height_level"].mask(at_surface | level.notna() & ~_is_on_height(reports))
    nominal = pd.Series(standard_pressure(height), height.index)
    reports = reports.assign(level=level.fillna(nominal), height_level=height)

    status = np.select(
        [~in_window, ~_is_on_earth(reports), unobservable(reports, layout) != ""],
        [Status.OUTSIDE_WINDOW, Status.IMPOSSIBLE_POSITION, Status.UNOBSERVABLE],
    ).astype(np.int8)
    levels = reports["level"].to_numpy(float, copy=True)
    for name, part in observer.parts(reports).items():
        if name in instruments and len(rows := part[status[part] <= Status.UNOBSERVABLE]):
            own = observer.with_ground(reports.iloc[rows])
            explained = instruments[name].explains(own, layout)
            status[rows] = np.where(explained, Status.USED, Status.UNOBSERVABLE)
            levels[rows] = instruments[name].level(own)
    return reports.assign(level=levels), status


def _is_on_height(reports: pd.DataFrame) -> pd.Series:
    """An occultation measures its height. A pressure beside it is derived."""
    return reports["variable"] == "refractivity"


def _is_on_earth(reports: pd.DataFrame) -> np.ndarray:
    level, elevation = reports["level"], reports["elevation"]
    return (
        reports["lat"].between(-90, 90)
        & reports["lon"].between(-180, 360)
        & (level.isna() | level.between(0, 1150, inclusive="right"))
        & (elevation.isna() | elevation.between(*ELEVATIONS))
    ).to_numpy()
