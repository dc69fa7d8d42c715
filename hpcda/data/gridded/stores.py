"""Zarr stores as datasets."""

from typing import Any

import xarray as xr
import zarr

from hpcda.errors import InputError


def open_zarr(store: Any, source: str, zarr_format: Any = None, **options: Any) -> xr.Dataset:
    """Only the axes are read now. Consolidated metadata are used if there are any."""
    group = zarr.open_group(store, mode="r", zarr_format=zarr_format)
    for name, array in group.arrays():
        if "pickle" in repr((array.filters, array.compressors)).lower():
            raise InputError(
                f"{name} in {source} is pickled, so reading it could run any code. "
                "Use a store without the pickle codec."
            )
    return xr.open_dataset(
        store,
        engine="zarr",
        zarr_format=group.metadata.zarr_format,
        consolidated=group.metadata.consolidated_metadata is not None,
        cache=False,
        **options,
    )
