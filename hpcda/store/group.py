"""A Zarr group. Its root `zarr.json` lists every array's shape, so replacing it is the commit."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from hpcda.errors import InputError
from hpcda.store import files
from hpcda.store.array import Array
from hpcda.store.files import DamageError

FORMAT = 2  # which has dropped its first cycles; any other store is still of format 1
METADATA = "zarr.json"
FIRST_CYCLE = "first_kept_cycle"
ROWS_PER_SMALL_CHUNK = 64  # small series share files; fields have a file per time


def time_array(store: Path, name: str) -> Array:
    """An empty axis of dates."""
    attrs = {
        "standard_name": "time",
        "units": "seconds since 1970-01-01 00:00:00",
        "calendar": "proleptic_gregorian",
    }
    return Array(store / name, (name,), (0,), (ROWS_PER_SMALL_CHUNK,), "int64", attrs)


def seconds(time: np.datetime64) -> np.int64:
    """A date as `time_array` holds it."""
    return np.datetime64(time).astype("datetime64[s]").astype(np.int64)


def constant_array(store: Path, name: str, variable: xr.Variable) -> Array:
    """An array of one chunk that never grows."""
    dims, shape = tuple(map(str, variable.dims)), variable.shape
    return Array(store / name, dims, shape, shape, variable.dtype.name, variable.attrs)


def check_names(names: Iterable[str]) -> None:
    """Each array's name becomes a folder's."""
    seen = {METADATA}
    for name in names:
        if not name or name.startswith((".", "__")) or set(name) & set("/\\\0") or name in seen:
            raise InputError(
                f"A variable cannot be stored under the name {name!r}, which is either taken "
                "or not a plain file name. Rename it."
            )
        seen.add(name)


def make_folders(arrays: Mapping[str, Array]) -> None:
    for array in arrays.values():
        files.make_folder(array.path)


def publish(store: Path, arrays: Mapping[str, Array], first_cycle: int = 1) -> None:
    """Show readers these shapes, all at once. The chunks must be on disk already."""
    own = {"hpcda_format": 2, FIRST_CYCLE: first_cycle} if first_cycle > 1 else {"hpcda_format": 1}
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {"Conventions": "CF-1.11", **own},
        "consolidated_metadata": {
            "kind": "inline",
            "must_understand": False,
            "metadata": {name: array.metadata() for name, array in arrays.items()},
        },
    }
    files.write_atomically(store / METADATA, json.dumps(root))
    mirror(arrays)


def dropped_rows(arrays: Mapping[str, Array], first_cycle: int) -> dict[str, int]:
    """For each axis of time, how many of its rows lie before that cycle."""
    rows = {"time": first_cycle - 1}
    if "kept_time" in arrays:
        number, place = divmod(first_cycle - 1, ROWS_PER_SMALL_CHUNK)
        kept, length = arrays["kept_time"], arrays["kept_time"].shape[0]
        chunks = map(kept.read, range(-(-length // ROWS_PER_SMALL_CHUNK)))
        times = np.concatenate([[], *chunks])[:length]
        rows["kept_time"] = int((times < arrays["time"].read(number)[place]).sum())
    return rows


def mirror(arrays: Mapping[str, Array]) -> None:
    """Bring each array's own `zarr.json` up to date, for tools that ignore the root's."""
    stale = {}
    for array in arrays.values():
        path, content = array.path / METADATA, json.dumps(array.metadata()).encode()
        with files.reading(path):
            if not path.exists() or path.read_bytes() != content:
                stale[path] = content
    files.write_files(stale)


def count_cycles(store: Path) -> int:
    """How many are complete. A store that is not there yet has none."""
    return read_arrays(store)["time"].shape[0] if store.exists() else 0


def read_arrays(store: Path) -> dict[str, Array]:
    """The arrays as last published."""
    return read_group(store)[0]


def read_group(store: Path) -> tuple[dict[str, Array], int]:
    """The arrays as last published, and the first cycle whose fields are kept."""
    if not store.is_dir():
        raise InputError(f"There is no store at {store}. Check the path, or run the campaign.")
    path = store / METADATA
    with files.reading(path):
        content = path.read_bytes()
    try:
        root = json.loads(content)
        version = root["attributes"].get("hpcda_format")
        if version is None:
            raise InputError(f"{store} was not written by hpcda. Open it with xarray.open_zarr.")
        if version > FORMAT:
            raise InputError(
                f"{store} has format {version}, but this hpcda reads up to {FORMAT}. Upgrade hpcda."
            )
        listed = root["consolidated_metadata"]["metadata"]
        check_names(listed)
        arrays = {name: Array.from_metadata(store / name, entry) for name, entry in listed.items()}
        return arrays, int(root["attributes"].get(FIRST_CYCLE, 1))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise DamageError.of(path, "is damaged: it does not describe a store") from error
