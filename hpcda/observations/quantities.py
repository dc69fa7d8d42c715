"""Which observations measure the same thing."""

import numpy as np
import pandas as pd

from hpcda.data.layout import Layout
from hpcda.observations.operators.interpolation import nearest


def quantity_of(reports: pd.DataFrame) -> np.ndarray:
    """A number for each variable, and for each channel of each sensor."""
    if "channel" not in reports or reports["channel"].isna().all():
        return pd.factorize(reports["variable"])[0]
    names = ["variable", "sensor", "channel"]
    return reports.groupby(names, observed=True, dropna=False, sort=False).ngroup().to_numpy()


def layer_of(reports: pd.DataFrame, layout: Layout) -> np.ndarray:
    """0 for a row with no level, and else the number of the model's nearest, from 1 at the top."""
    level = reports["level"].to_numpy(float)
    return np.where(np.isnan(level), 0, 1 + nearest(np.log(sorted(layout.levels)), np.log(level)))


def stream_of(reports: pd.DataFrame, layout: Layout) -> np.ndarray:
    """Rows with one number may stand for each other: they share a quantity, a layer and a frame."""
    layered = quantity_of(reports) * (len(layout.levels) + 2) + layer_of(reports, layout)
    return 2 * layered + (reports["age"].to_numpy() > 0.5 if "age" in reports else 0)
