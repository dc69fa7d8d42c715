"""The microwave channels that a model with its top at 50 hPa can explain."""

from typing import NamedTuple

import numpy as np
import pandas as pd

WATER_LINE = 183.31  # GHz


class Band(NamedTuple):
    """What a channel hears: `width` around `centre ± offset`, in GHz. Sensors share some."""

    centre: float
    offset: float
    width: float
    scale: float  # K, the deviation over the globe and the scan, on a day of ERA5
    error: float  # K
    spoiled_by: str  # "cloud" and all that is thicker, "rain", or "" if it peaks above both
    numbers: dict[str, int]

    @property
    def is_humidity(self) -> bool:
        return self.centre > 100


# After a change of frequencies or order, run scripts/fit_absorption.py.
BANDS = (
    Band(53.596, 0.115, 0.17, 9.0, 0.3, "cloud", {"amsua": 5, "atms": 6}),
    Band(54.4, 0, 0.4, 6.0, 0.3, "rain", {"amsua": 6, "atms": 7}),
    Band(54.94, 0, 0.4, 5.0, 0.4, "", {"amsua": 7, "atms": 8}),
    Band(55.5, 0, 0.33, 6.0, 0.6, "", {"amsua": 8, "atms": 9}),
    Band(WATER_LINE, 7, 2, 13.0, 2.0, "cloud", {"atms": 18}),
    Band(WATER_LINE, 4.5, 2, 11.0, 2.0, "cloud", {"atms": 19}),
    Band(WATER_LINE, 3, 1, 9.0, 2.0, "rain", {"atms": 20, "mhs": 4}),
    Band(WATER_LINE, 1.8, 1, 8.0, 2.0, "rain", {"atms": 21}),
    Band(WATER_LINE, 1, 0.5, 7.5, 2.0, "", {"atms": 22, "mhs": 3}),
    Band(190.311, 0, 2.2, 13.0, 2.0, "cloud", {"mhs": 5}),
)
CHANNELS = {
    sensor: tuple(sorted(band.numbers[sensor] for band in BANDS if sensor in band.numbers))
    for sensor in ("amsua", "atms", "mhs")
}


def place_among(reports: pd.DataFrame, wanted: list[dict[str, int]]) -> np.ndarray:
    """Which of the `wanted` channels, each given by its number on each sensor, a row is. Or -1."""
    place, channel = np.full(len(reports), -1, np.int32), reports["channel"].to_numpy(float)
    for sensor in CHANNELS:
        is_own = reports["sensor"].isin([sensor]).to_numpy()
        for index, numbers in enumerate(wanted):
            if sensor in numbers:
                place[is_own & (channel == numbers[sensor])] = index
    return place


def band_of(reports: pd.DataFrame) -> np.ndarray:
    """Each row's place in `BANDS`, or -1."""
    return place_among(reports, [band.numbers for band in BANDS])
