"""Lazy reading in which a missing or damaged file is an error, never fill values."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from hpcda.data.grid import grid_of
from hpcda.data.layout import Layout
from hpcda.store import group
from hpcda.store.array import Array


def open_store(path: Path | str, *, dask: bool = True) -> xr.Dataset:
    """The complete cycles of a store, as they are now. Values are verified as they are read.

    Fields are dask arrays with a chunk per time and member. With `dask=False` they are still
    lazy, and `.chunk` gives them any other chunks. Cycles that were dropped are left out.
    """
    store = Path(path).absolute()  # dask's workers may have another working directory
    return xr.open_dataset(store, engine=_Backend, chunks={} if dask else None, cache=False)


def first_cycle(ensemble: xr.Dataset) -> int:
    """The number of the cycle with which an opened store begins."""
    return ensemble.attrs.get(group.FIRST_CYCLE, 1)


def layout_of(ensemble: xr.Dataset) -> Layout:
    """That of the states in an ensemble's store, which lists its means in the channels' order."""
    grid = grid_of(ensemble)
    means = {
        str(name).removesuffix("_mean"): field
        for name, field in ensemble.data_vars.items()
        if str(name).endswith("_mean") and grid.dims[1] in field.dims
    }
    order = tuple(name for name in means if f"{name}_spread" in ensemble)
    aloft = tuple(name for name in order if "level" in means[name].dims)
    levels = tuple(ensemble["level"].values.tolist()) if aloft else ()
    return Layout(grid, tuple(name for name in order if name not in aloft), aloft, levels, order)


class _Backend(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        arrays, first = group.read_group(Path(filename_or_obj))
        variables = {
            name: xr.Variable(
                array.dims,
                indexing.LazilyIndexedArray(_VerifiedArray(array)),
                dict(array.attrs),
                {"preferred_chunks": dict(zip(array.dims, array.chunks, strict=True))},
            )
            for name, array in arrays.items()
        }
        dataset = xr.Dataset(variables)
        if first > 1:
            kept = {dim: slice(n, None) for dim, n in group.dropped_rows(arrays, first).items()}
            dataset = dataset.isel(kept).assign_attrs({group.FIRST_CYCLE: first})
        return xr.decode_cf(dataset, decode_timedelta=False)


class _VerifiedArray(BackendArray):
    def __init__(self, array: Array) -> None:
        self.array, self.shape, self.dtype = array, array.shape, np.dtype(array.dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple[Any, ...]) -> np.ndarray:
        """Index each axis on its own, reading once every chunk that is touched."""
        wanted = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        result = np.empty([positions.size for positions in wanted], self.dtype)
        pieces = map(_split, wanted, self.array.chunks)
        for piece in itertools.product(*pieces):
            index, inside, outside = zip(*piece, strict=True)
            result[_outer(outside)] = self.array.read(*index)[_outer(inside)]
        return result.reshape([positions.size for positions in wanted if positions.ndim])


def _split(positions: np.ndarray, length: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """For each chunk along an axis: its number, the places read in it, and where they go."""
    numbers, places = np.divmod(np.atleast_1d(positions), length)
    return [
        (number, places[numbers == number], np.flatnonzero(numbers == number))
        for number in np.unique(numbers).tolist()
    ]


def _outer(places: tuple[np.ndarray, ...]) -> tuple[Any, ...]:
    """`np.ix_`, but as slices where that can be, since those copy many times faster."""
    if all((np.diff(axis) == 1).all() for axis in places):
        return tuple(slice(axis[0], axis[-1] + 1) for axis in places)
    return np.ix_(*places)
