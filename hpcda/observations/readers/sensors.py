"""The microwave sounders that are read, and the satellites that carry them."""

import re

import numpy as np
import pandas as pd

BRIGHTNESS, REFRACTIVITY = "brightness_temperature", "refractivity"
KIND_OF_VARIABLE = {BRIGHTNESS: "microwave", REFRACTIVITY: "occultation"}
VIEW = ["station", "sensor", "time", "lat", "lon"]  # the columns that one view's channels share
CHANNELS = {"amsua": 15, "atms": 22, "mhs": 5}
INSTRUMENTS = {570: "amsua", 621: "atms", 203: "mhs"}  # WMO's common code table C-8
KNOWN_SENSORS = "AMSU-A, ATMS and MHS"
HIGHEST_GROUND = 9000  # m: a greater height beside a view is the satellite's

# WMO's common code table C-5.
_SATELLITES = {
    "metop.?b": 3,
    "metop.?a": 4,
    "metop.?c": 5,
    "s?npp": 224,
    "aqua": 784,
    **{
        f"n(oaa)?.?{number}": code
        for number, code in enumerate((206, 207, 208, 209, 223, 225, 226), 15)
    },
}


def sensor_named(text: str) -> str:
    """The sensor in a name like `AMSU-A`, `amsua_n19` or `NOAA-20 ATMS`, or else ""."""
    words = re.findall(r"(?<![a-z])(amsu[\W_]?a|atms|mhs)(?![a-z])", text.lower())
    found = {re.sub(r"[\W_]", "", word) for word in words}
    return found.pop() if len(found) == 1 else ""


def satellite_named(text: str) -> float:
    """WMO's number for the satellite in a name like `amsua_n19`, or else NaN."""
    for pattern, code in _SATELLITES.items():
        if re.search(rf"(?<![a-z]){pattern}(?![a-z\d])", text.lower()):
            return code
    return np.nan


def stations(satellites: np.ndarray) -> pd.Categorical:
    """What satellites of these numbers are called in the column `station`."""
    numbers, codes = np.unique(satellites, return_inverse=True)
    names = ["" if np.isnan(number) else f"satellite-{number:.0f}" for number in numbers]
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=str))


def has_bits(flags: np.ndarray, width: int, *bits: int | np.ndarray) -> np.ndarray:
    """Where any of these bits of a WMO flag table is set. Bit 1 is the highest; NaN has none."""
    mask = sum(1 << (width - bit) for bit in bits)
    return np.nan_to_num(flags).astype(np.int64) & mask != 0


def is_non_nominal(flags: np.ndarray) -> np.ndarray:
    """By flag table 033039: the whole, a step up to refractivity, or a background in its place."""
    return has_bits(flags, 16, 1, 4, 5, 6, 15)
