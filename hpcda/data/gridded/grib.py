"""The pieces of a GRIB file.

Messages are indexed one by one: cfgrib's datasets would show an absent message as NaN, lose the
period of an accumulation, and unpickle any index that lies beside the file.
"""

import threading
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcda.data.gridded.pieces import HOUR, Axes, Piece, Stated, long_name, not_instantaneous
from hpcda.errors import InputError

_HECTOPASCALS = {"isobaricInhPa": 1.0, "isobaricInPa": 0.01}
_SURFACES = ("surface", "meanSea")
_NEAR_SURFACE = ("t2m", "d2m", "u10", "v10")
_STEP_SECONDS = {0: 60, 1: HOUR, 13: 1}  # by the code of `stepUnits`
_ECCODES = threading.Lock()


class _Kind(NamedTuple):
    """What the messages of one piece share."""

    label: str
    units: str
    grid: str
    level: float | None
    member: int | None
    lead: int
    period: int
    stated: Stated


def grib_pieces(path: Path, source: str) -> Iterator[Piece]:
    """Fields on pressure levels and at the surface. This decodes no values."""
    try:
        from cfgrib.messages import FileStream
        from eccodes import CodesInternalError
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{source} is GRIB, which needs cfgrib ({error}). Run: pip install 'hpcda[grib]'"
        ) from error

    stream = FileStream(str(path), errors="raise")
    grids: dict[str, Axes] = {}
    seen: Counter[tuple[_Kind, np.datetime64]] = Counter()
    offsets: dict[tuple[_Kind, int], dict[np.datetime64, Any]] = defaultdict(dict)
    try:
        for offset, message in stream.items():
            if kind := _kind(message):
                if kind.grid not in grids:
                    grids[kind.grid] = grib_axes(message, source)
                time = _time(message, "validity")
                # A repeated message goes to another piece, and is compared when it is read.
                offsets[kind, seen[kind, time]][time] = offset
                seen[kind, time] += 1
    except (CodesInternalError, EOFError, KeyError, ValueError) as error:
        raise InputError(f"{source} is not a whole GRIB file ({error}). Copy it again.") from error

    for (kind, _), by_time in offsets.items():
        times = sorted(by_time)
        yield Piece(
            kind.label,
            kind.units,
            source,
            grids[kind.grid],
            np.array(times),
            (kind.level,),
            partial(_load, stream, [by_time[time] for time in times]),
            kind.member,
            kind.lead,
            kind.period,
            stated=kind.stated,
        )


def _kind(message: Any) -> _Kind | None:
    label, surface = message["cfVarName"], message["typeOfLevel"]
    if surface in _HECTOPASCALS:
        level = round(message["level:float"] * _HECTOPASCALS[surface], 4)
    elif surface in _SURFACES or label in _NEAR_SURFACE:
        level = None
    else:
        return None
    lead = int((_time(message, "validity") - _time(message, "data")).astype(int))
    steps = message["endStep:int"] - message["startStep:int"]
    # ECMWF's forecasts accumulate from their start, and in GRIB 1 they give no range.
    period = steps * _STEP_SECONDS[message["stepUnits:int"]] if steps else lead
    grid, member = message["md5GridSection"], message.get("number")
    method = str(message.get("stepType"))
    fault = not_instantaneous(long_name(label), method)
    stated = Stated("", fault, period if steps else 0, summed=True)
    return _Kind(label, message["units"], grid, level, member, lead, period, stated)


def _time(message: Any, prefix: str) -> np.datetime64:
    digits = f"{message[f'{prefix}Date:int']:08}{message[f'{prefix}Time:int']:04}"
    return np.datetime64(datetime.strptime(digits, "%Y%m%d%H%M"), "s")


def grib_axes(message: Any, source: str) -> Axes:
    by_rows = not (message.get("jPointsAreConsecutive") or message.get("alternativeRowScanning"))
    if message["gridType"] not in ("regular_ll", "regular_gg") or not by_rows:
        raise InputError(
            f"{source} has a {message['gridType']} grid that is not stored as even rows of "
            "latitude. Ask for a regular grid, as with `grid = [1, 1]` at ECMWF."
        )
    shape = message["Nj"], message["Ni"]
    lat, lon = (np.reshape(message[key], shape) for key in ("latitudes", "longitudes"))
    return Axes.of(lat[:, 0], lon[0], source)


def _load(stream: Any, offsets: list[Any], places: np.ndarray, levels: list[int]) -> np.ndarray:
    from eccodes import CodesInternalError

    frames = []
    for place in places:
        with _ECCODES:
            try:
                message = stream[offsets[place]]
                values = np.reshape(message["values"], (message["Nj"], message["Ni"]))
            except CodesInternalError as error:
                raise ValueError(error) from error
            frames.append(np.where(values == message["missingValue"], np.nan, values))
    return np.stack(frames)[:, None][:, levels]
