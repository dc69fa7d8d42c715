"""Keeping one report in each box of about equal area."""

import numpy as np
import pandas as pd

from hpcda.data.grid import EARTH_RADIUS
from hpcda.observations.readers.sensors import VIEW

GROWTH = 1.1, 1.5  # the least and most of the boxes' width, in each try at leaving few enough


def one_per_box(
    reports: pd.DataFrame, channel: np.ndarray, delay: np.ndarray, width: np.ndarray | float
) -> np.ndarray:
    """Which report of each `channel` and box is nearest in time, or else to the box's centre.

    Boxes are about `width` km wide, and a report with a width of 0 is always kept.
    """
    width = np.broadcast_to(width, len(reports))
    kept, rows = width == 0, np.flatnonzero(width > 0)
    lat, lon = reports["lat"].to_numpy()[rows], reports["lon"].to_numpy()[rows] % 360
    bands = np.maximum(np.rint(np.pi * EARTH_RADIUS / width[rows]), 1)
    north = np.minimum((lat + 90) / 180 * bands, bands - 1e-9)
    around = np.maximum(np.rint(2 * bands * np.sin(np.pi * (north // 1 + 0.5) / bands)), 1)
    east = lon / 360 * around
    order = np.lexsort((np.hypot(north % 1 - 0.5, east % 1 - 0.5), delay[rows]))
    boxes = pd.DataFrame(
        {"channel": channel[rows], "bands": bands, "y": north // 1, "x": east // 1}
    )
    kept[rows[order]] = ~boxes.iloc[order].duplicated().to_numpy()
    return kept


def one_view_per_box(rows: pd.DataFrame, width: float) -> np.ndarray:
    """Which of a sounder's rows belong to the view nearest to the centre of a box, in each pass.

    A view stays whole, since its window channels show the clouds.
    """
    view = rows.groupby(VIEW, observed=True, dropna=False, sort=False).ngroup().to_numpy()
    views = rows.iloc[np.unique(view, return_index=True)[1]]
    hour = views["time"].dt.floor("h")
    passes = (
        views.groupby(["station", "sensor", hour], observed=True, dropna=False).ngroup().to_numpy()
    )
    is_placed = np.isfinite(views["lat"] + views["lon"]).to_numpy()
    return one_per_box(views, passes, np.zeros(len(views)), width * is_placed)[view]


def at_most(
    reports: pd.DataFrame, channel: np.ndarray, delay: np.ndarray, count: int, width: float
) -> np.ndarray:
    """Which to keep, from ever wider boxes, from `width` km, until no more than `count` are left.

    So reports go where they are densest. One of each channel always stays.
    """
    kept = np.ones(len(reports), bool)
    while kept.sum() > count and width < 4 * np.pi * EARTH_RADIUS:
        width *= np.clip(kept.sum() / max(count, 1), *GROWTH)
        kept = one_per_box(reports, channel, delay, width)
    return kept
