"""A field that xarray reads only where it is indexed."""

from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from hpcda.data.gridded.fields import Field


class LazyField(BackendArray):
    """A field as xarray's lazy indexing takes it."""

    def __init__(self, field: Field, times: np.ndarray, levels: list[float]) -> None:
        self._field, self._times, self._levels = field, times, np.array(levels)
        sizes = {"time": len(times)} if field.timed else {}
        sizes |= {"level": len(levels)} if field.levels else {}
        self.dimensions = (*sizes, "lat", "lon")
        self.shape, self.dtype = (*sizes.values(), *field.grid.shape), np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        wanted = dict(zip(self.dimensions, key, strict=True))
        times = self._times[wanted.get("time", 0)]
        levels = self._levels[wanted["level"]] if "level" in wanted else np.array(None)
        values = self._field.read(np.atleast_1d(times), np.atleast_1d(levels).tolist())
        values = values.reshape(*times.shape, *levels.shape, *self._field.grid.shape)
        if isinstance(wanted["lon"], int | np.integer):
            return np.asarray(values[..., wanted["lon"]][..., wanted["lat"]])
        return values[..., wanted["lon"]][..., wanted["lat"], :]
