"""What a kind of observation has to say for itself, if it reads whole columns of the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jax import Array

from hpcda.data.layout import Layout
from hpcda.observations.status import Status

Arrays = Mapping[str, Any]


@dataclass(frozen=True)
class Instrument:
    """It is compiled in, so it holds no arrays.

    Its methods get `reports`: rows of its variable with the readers' columns, and `ground`, the
    height in m of the model's surface there (NaN if the model has none).
    """

    variable: str
    spacing: ClassVar[str | None] = None  # its key in `quality.spacing`, if it is thinned early

    def fields(self, layout: Layout) -> tuple[str, ...]:
        """The variables that it reads. A model that lacks one of them cannot predict it."""
        raise NotImplementedError

    def metadata(self, reports: pd.DataFrame) -> dict[str, np.ndarray]:
        """What `measure` must know of each row, as float32 or int32."""
        raise NotImplementedError

    def measure(self, columns: Arrays, rows: Arrays) -> Array:
        """`(n,)` values, each from its own row alone.

        `columns` has each field at the rows' places and times, as `(n, level)` or `(n,)`, and
        `level`, a NumPy array of the pressures in hPa from the top down. `rows` is the `metadata`.
        """
        raise NotImplementedError

    def explains(self, reports: pd.DataFrame, layout: Layout) -> np.ndarray:
        """Which rows the model has a counterpart of."""
        return np.ones(len(reports), bool)

    def level(self, reports: pd.DataFrame) -> np.ndarray:
        """The pressure in hPa that each row says most about, or NaN."""
        return reports["level"].to_numpy(float)

    def scale(self, reports: pd.DataFrame) -> np.ndarray | float:
        """The values' deviation over the climate."""
        raise NotImplementedError

    def error(self, reports: pd.DataFrame) -> np.ndarray | float:
        """The default for rows with none of their own. NaN stands for a tenth of the scale."""
        return np.nan

    def approximation(self, reports: pd.DataFrame) -> np.ndarray | float:
        """The error of `measure` itself, which is added to the instrument's."""
        return 0.0

    def faults(self, reports: pd.DataFrame) -> dict[Status, np.ndarray]:
        """Its own reasons to reject rows. It also sees those that it does not explain."""
        return {}

    def rank(self, reports: pd.DataFrame, layout: Layout) -> np.ndarray:
        """Thinning keeps the lowest of a box."""
        return np.zeros(len(reports))
