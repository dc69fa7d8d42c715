"""What IODA files of all kinds say alike: places, errors and quality marks."""

import numpy as np
import pandas as pd

from hpcda.observations.readers.ioda.groups import META, VALUE, Groups

HEIGHT = "height altitude geometricHeight heightAboveMeanSeaLevel obsHeight aircraftAltitude"
SATELLITE = "satelliteIdentifier satelliteId occultingSatId"


def places(groups: Groups, width: int = 1) -> pd.DataFrame:
    """The time and position of each of the `width` levels of each location."""
    columns = {
        "time": groups.times(),
        "lat": groups.numbers(META, "latitude"),
        "lon": groups.numbers(META, "longitude"),
    }
    return pd.DataFrame({name: spread(cells, width) for name, cells in columns.items()})


def spread(cells: np.ndarray, width: int) -> np.ndarray:
    """One for each of `width` columns, row by row. Where those do not match, a row's first."""
    return (cells if cells.shape[1] == width else cells[:, :1].repeat(width, axis=1)).ravel()


def measured(
    groups: Groups, names: str, variable: str, width: int = 1, units: str = ""
) -> pd.DataFrame:
    """The `value`, `error` and `mark` of a variable, in the model's units."""
    value = groups.numbers(VALUE, names, variable, units)
    if value.shape[1] == 1:  # it is of the station, and not of each level
        value = np.pad(value, [(0, 0), (0, width - 1)], constant_values=np.nan)
    error = spread(groups.numbers("ObsError", names, variable, units), width)
    return pd.DataFrame(
        {
            "value": value.ravel(),
            "error": np.where(error > 0, error, np.nan),
            "mark": marks(groups, names, width),
        }
    )


def marks(groups: Groups, names: str, width: int) -> np.ndarray:
    """The provider's worst mark. JEDI's own `EffectiveQC` speaks of another model's forecast."""
    found = (spread(groups.numbers(group, names), width) for group in ("PreQC", "QualityMarker"))
    return np.fmax(*map(np.abs, found))  # GSI negates those of channels that it only monitors
