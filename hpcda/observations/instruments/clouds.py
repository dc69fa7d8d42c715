"""What the other channels of a microwave view tell of its cloud, rain and dry air.

A test that lacks one of its channels finds nothing, since NaN compares as false.
"""

import numpy as np
import pandas as pd

from hpcda.observations.instruments.channels import BANDS, band_of, place_among
from hpcda.observations.readers.sensors import VIEW

WITNESSES = {  # by frequency in GHz
    "23": {"amsua": 1, "atms": 1},
    "31": {"amsua": 2, "atms": 2},
    "50": {"amsua": 3, "atms": 3},
    "89": {"amsua": 15, "atms": 16, "mhs": 1},
    "160": {"atms": 17, "mhs": 2},
    "183±7": {"atms": 18, "mhs": 5},
    "183±3": {"atms": 20, "mhs": 4},
    "183±1": {"atms": 22, "mhs": 3},
}
CLOUD_PATH, RAIN_PATH = 0.2, 0.3  # kg/m² of liquid water
MOST_LAND_AT_SEA = 0.01  # a little more land looks like cloud
WARMEST_SEA = 230  # K at 31 GHz, which tells it from land if the model does not
# Buehler et al. (2007): the least that clear air shows at 183 ± 1 GHz, in K by zenith angle.
COLDEST_CLEAR = {0: 240.1, 15: 239.8, 30: 238.7, 45: 236.6, 59: 233.3}
# In clear, moist air a channel farther from the line is warmer. The least differences in K that
# keep the ground out of sight, by that distance: of ± 7 over ± 3, and of ± 3 over ± 1.
LEAST_CONTRASTS = {1: (-np.inf, 4), 1.8: (-np.inf, 5), 3: (0, 5), 4.5: (4, 5), 7: (7, 5)}
MOIST_LATITUDES = 35  # degrees. Within them, low ground is hidden, and so the cause is cloud


def spoiled(reports: pd.DataFrame, is_sound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows see cloud or rain, and which the ground through dry air.

    Only the rows that are sound bear witness.
    """
    view = reports.groupby(VIEW, sort=False, observed=True, dropna=False).ngroup().to_numpy()
    member = np.zeros(view.max(initial=-1) + 1, int)  # one row of each view
    member[view] = np.arange(len(view))
    lat, zenith, land, ground = (
        reports[name].to_numpy(float)[member] for name in ("lat", "zenith", "land", "ground")
    )
    witness = place_among(reports, list(WITNESSES.values()))
    values, tells = np.full((len(WITNESSES), len(member)), np.nan), is_sound & (witness >= 0)
    values[witness[tells], view[tells]] = reports["value"].to_numpy(float)[tells]
    seen = dict(zip(WITNESSES, values, strict=True))

    found = _cloud_and_rain(seen, np.abs(lat), zenith, land)
    is_cold = seen["183±1"] < np.interp(
        np.abs(zenith), list(COLDEST_CLEAR), list(COLDEST_CLEAR.values())
    )
    is_moist = (np.abs(lat) < MOIST_LATITUDES) & ~(ground > 1000)
    cloudy, dry = np.zeros((2, len(BANDS) + 1, len(member)), bool)  # the last for other channels
    for index, band in enumerate(BANDS):
        cloudy[index] = found.get(band.spoiled_by, False)
        if band.is_humidity:
            outer, inner = LEAST_CONTRASTS[band.offset or 7]  # MHS 5 has only the upper side
            is_flat = is_cold | (seen["183±7"] - seen["183±3"] < outer)
            is_flat |= seen["183±3"] - seen["183±1"] < inner
            cloudy[index] |= is_flat & is_moist
            dry[index] = is_flat & ~is_moist
    place = band_of(reports), view
    return cloudy[place], dry[place]


def _cloud_and_rain(
    seen: dict[str, np.ndarray], lat: np.ndarray, zenith: np.ndarray, land: np.ndarray
) -> dict[str, np.ndarray]:
    """By the regressions of Grody et al. (2001) for AMSU-A, and by scattering at 160 GHz."""
    t23, t31, t50, t89 = (seen[name] for name in ("23", "31", "50", "89"))
    is_sea = np.where(np.isnan(land), t31 < WARMEST_SEA, land <= MOST_LAND_AT_SEA)
    may_be_ice = (lat > 50) & ~(2.85 + 0.020 * t23 - 0.028 * t50 <= 0)
    is_water = is_sea & ~may_be_ice

    cosine = np.cos(np.radians(zenith))
    log23, log31 = np.log(np.maximum(285 - np.array([t23, t31]), 1))
    path = cosine * (8.240 - (2.622 - 1.846 * cosine) * cosine + 0.754 * log23 - 2.265 * log31)
    scattering = -113.2 + (2.41 - 0.0049 * t23) * t23 + 0.454 * t31 - t89
    rain = is_water & ((path > RAIN_PATH) | (scattering > 9))

    # Snow and sand scatter as rain does.
    is_snow = (t23 <= 261) & (t23 < 168 + 0.49 * t89)
    is_desert = (t89 > 273) | (5.10 + 0.078 * t23 - 0.096 * t50 < 0.6)
    rain |= ~is_sea & (t23 - t89 >= 3) & ~is_snow & ~is_desert

    # Bennartz's index, with its offset for land. Clear sea lies far below that, so the test is
    # lenient there.
    rain |= t89 - seen["160"] - (0.158 + 0.0163 * np.abs(zenith)) > 3
    return {"rain": rain, "cloud": rain | is_water & (path > CLOUD_PATH)}
