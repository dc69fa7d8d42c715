"""A Zarr store behind a web address."""

import asyncio
from typing import Any, NoReturn

import xarray as xr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from hpcda.data.gridded.stores import open_zarr
from hpcda.downloads.transfer import AbsentError, read
from hpcda.errors import InputError, RunError


def open_remote(url: str) -> xr.Dataset:
    """A store of Zarr format 2 with consolidated metadata. Only its axes are read now."""
    try:
        return open_zarr(_WebStore(url), url, zarr_format=2, decode_timedelta=False)
    except (OSError, ValueError, KeyError, NotImplementedError) as error:
        raise InputError(
            f"{url} is not a Zarr store with a .zmetadata file. Check the address."
        ) from error


class _WebStore(Store):
    """Verifies every object, and refuses an absent chunk, which Zarr would read as fill values."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, url: str) -> None:
        super().__init__(read_only=True)
        self.url = url

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _WebStore) and other.url == self.url

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is not None:
            self._refuse()
        try:
            return prototype.buffer.from_bytes(await asyncio.to_thread(read, f"{self.url}/{key}"))
        except AbsentError:
            if key.rpartition("/")[2].startswith("."):  # Zarr asks for metadata that may not exist
                return None
            raise RunError(
                f"{self.url} has a gap: it lacks the chunk {key}. Choose other dates, or another "
                "--source."
            ) from None

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("This store only reads whole objects.")

    get_partial_values = exists = set = delete = list = list_prefix = list_dir = _refuse
