"""The variables of an IODA file, whatever its version calls them."""

import io
import mmap
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hpcda.data.units import conversion
from hpcda.errors import InputError
from hpcda.observations.readers.names import bare
from hpcda.observations.readers.sources import Source

VALUE, META = "ObsValue", "MetaData"
LENGTH = "total_precipitation"  # a variable in m, for converting heights
WRITE_AGAIN = "Write the file again with it"

_HUGE = 1e8  # converters that declare no fill value use numbers beyond this
_MISSING = (-999, -9999, -99999)
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400}
_NO_UNITS = ("", "1", "unitless", "unknown")


@dataclass(frozen=True)
class Groups:
    """Variables by their group and their bare name, so that `air_pressure` is `airPressure`.

    Arrays come with a row for each location that is `chosen`, and at least one column.
    """

    variables: dict[tuple[str, str], Any]
    attributes: dict[str, str]
    size: int  # the number of all locations
    chosen: range

    def parts(self, size: int) -> Iterator["Groups"]:
        for start in range(0, len(self.chosen), size):
            yield replace(self, chosen=self.chosen[start : start + size])

    def names(self, group: str) -> list[str]:
        return [name for where, name in self.variables if where == group]

    def find(self, group: str, names: str) -> Any:
        """The first of these variables that the group has for each location, or None."""
        found = (self.variables.get((group, bare(name))) for name in names.split())
        return next((v for v in found if v is not None and v.shape[:1] == (self.size,)), None)

    def numbers(self, group: str, names: str, like: str = "", units: str = "") -> np.ndarray:
        """NaN where missing. In the model's units for `like`, from `units` if none are stated."""
        variable = self.find(group, names)
        if variable is None or np.dtype(variable.dtype).kind not in "iuf":
            return np.full((len(self.chosen), 1), np.nan)
        numbers = np.ma.filled(self._read(variable).astype(float), np.nan)
        numbers[np.isin(numbers, _MISSING) | (np.abs(numbers) > _HUGE)] = np.nan
        if not like:
            return numbers
        stated = _units(variable) or _units(self.find(VALUE, names)) or units
        if (scale := conversion(like, stated) if stated else (1, 0)) is None:
            raise InputError(
                f"it gives {variable.name} in {stated!r}, which cannot be converted. "
                "Correct its attribute units"
            )
        return numbers * scale[0] + scale[1] * (group == VALUE)

    def texts(self, names: str) -> np.ndarray:
        """Of the metadata, one for each location, and "" where missing."""
        variable = self.find(META, names)
        if variable is None:
            return np.full(len(self.chosen), "", object)
        cells = self._read(variable)
        if cells.dtype == "S1":
            cells = np.ma.filled(cells, b"").view(f"S{cells.shape[1]}")
            cells = np.char.decode(cells, "latin-1")
        texts = pd.Series(np.ma.filled(cells.astype(object), "")[:, 0]).astype(str)
        texts = texts.str.replace(r"[\x00-\x1f]|^\*\*\* MISSING.*|^MISSING.*", "", regex=True)
        return texts.str.strip().to_numpy(object)

    def times(self) -> np.ndarray:
        """As a count since an epoch, as text, or in the oldest files as hours from the cycle."""
        variable = self.find(META, "dateTime time")
        if variable is None:
            raise InputError(f"it is IODA, but has no MetaData/dateTime. {WRITE_AGAIN}")
        if np.dtype(variable.dtype).kind not in "iuf":
            texts = self.texts("dateTime time")
            times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
            return times.tz_localize(None).to_numpy("datetime64[s]")[:, None]
        units = str(getattr(variable, "units", ""))
        cycle = re.fullmatch(r"\d{10}", self.attributes.get("datetime", ""))
        if cycle and self.find(META, "dateTime") is None and units in ("", "h", "hour", "hours"):
            units = f"hours since {cycle[0][:8]}T{cycle[0][8:]}"
        parts = re.fullmatch(rf"({'|'.join(_SECONDS)})s? since (.+)", units.strip())
        epoch = pd.to_datetime(parts[2], utc=True, errors="coerce") if parts else pd.NaT
        if not parts or pd.isna(epoch):
            raise InputError(
                f"its times are in {units!r}. Give them units like "
                "'seconds since 1970-01-01T00:00:00Z'"
            )
        seconds = np.ma.filled(self._read(variable).astype(float), np.nan) * _SECONDS[parts[1]]
        seconds[np.abs(seconds) > 1e11] = np.nan
        return np.datetime64(epoch.tz_localize(None), "s") + seconds.round().astype("m8[s]")

    def _read(self, variable: Any) -> np.ndarray:
        cells = variable[self.chosen.start : self.chosen.stop]
        return cells.reshape(len(self.chosen), -1)


def _units(variable: Any) -> str:
    units = str(getattr(variable, "units", "")).strip()
    return "" if units.lower() in _NO_UNITS else units


@contextmanager
def opened(source: Source) -> Iterator[Groups]:
    import netCDF4

    # As a block of memory, since HDF5 shares a file's strings among all that have it open.
    with source.open() as file:
        is_plain = isinstance(file, io.BufferedReader)
        image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if is_plain else file.read()
    try:
        dataset = netCDF4.Dataset("ioda", memory=image)
    except OSError as error:
        raise EOFError(error.strerror) from error
    try:
        dataset.set_auto_chartostring(False)
        yield _groups(dataset)
    except (RuntimeError, UnicodeError) as error:  # as netCDF4 reports damage
        raise EOFError(error) from error
    finally:
        dataset.close()


def _groups(dataset: Any) -> Groups:
    variables = {}
    for group in (dataset, *dataset.groups.values()):
        for title, variable in group.variables.items():
            name, _, where = title.partition("@")  # the first version had no groups
            variables[where or group.path.strip("/"), bare(name)] = variable
    if not any(where == VALUE for where, _ in variables):
        raise InputError(
            "it is NetCDF or HDF5, but not IODA's observations, which have the group ObsValue. "
            "Save its observations as a CSV or Parquet table"
        )
    for name in ("latitude", "longitude"):
        if not getattr(variables.get((META, name)), "shape", ()):
            raise InputError(f"it is IODA, but has no MetaData/{name}. {WRITE_AGAIN}")
    attributes = {
        bare(name): " ".join(map(str, np.atleast_1d(dataset.getncattr(name))))
        for name in dataset.ncattrs()
    }
    size = variables[META, "latitude"].shape[0]
    return Groups(variables, attributes, size, range(size))
