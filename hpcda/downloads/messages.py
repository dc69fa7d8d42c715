"""Single fields of a provider's GRIB files, found by the index and fetched by byte range."""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import pairwise
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import numpy as np

from hpcda.data.gridded.grib import grib_axes
from hpcda.data.gridded.pieces import Axes
from hpcda.data.gridded.regridding import contains, describe, resample
from hpcda.data.layout import Layout
from hpcda.data.times import show
from hpcda.downloads.providers import Parameter, Provider, lacking_extra
from hpcda.downloads.transfer import AbsentError, located, read, read_range, size_of
from hpcda.errors import InputError, RunError

CONNECTIONS = 6
MAX_BYTES = 2**25  # of a message; a real one has about 2**20


class Place(NamedTuple):
    """Where a field is, and what must be there."""

    url: str
    start: int
    stop: int
    time: np.datetime64
    parameter: Parameter
    level: int | None


class Messages:
    """A provider's analyses, on the grid and with the channels of `layout`."""

    def __init__(self, provider: Provider, layout: Layout, server: str | None) -> None:
        try:
            import cfgrib.messages  # noqa: F401
        except (ImportError, RuntimeError) as error:
            raise lacking_extra(provider.name, error) from error
        self._provider, self._layout, self._server = provider, layout, server
        self._indexes: dict[np.datetime64, list[Place]] = {}
        self._axes: dict[str, Axes] = {}
        self._broken: dict[str, RunError] = {}  # hosts that failed to give an index
        self._faulty: dict[str, RunError] = {}  # files that failed to give a message

    def find(self, time: np.datetime64) -> list[Place]:
        """Each channel's message, in the first copy that has all of them and has not failed."""
        provider = self._provider
        if time < provider.first:
            raise AbsentError(
                f"{provider.title} lacks GenCast's fields before {show(provider.first)}."
            )
        if time in self._indexes:
            return self._indexes[time]
        copies = provider.urls(time.astype("datetime64[s]").item(), self._layout.globe.lon[1])
        absences, failures = [], []
        for addresses in copies:
            url, index = (located(address, self._server) for address in addresses)
            if url in self._faulty:
                failures.append(self._faulty[url])
            elif (host := urlsplit(addresses[0]).netloc) not in self._broken:
                try:
                    self._indexes[time] = self._places(time, url, index)
                except AbsentError as error:
                    absences.append(error)
                except RunError as error:
                    self._broken[host] = error
                else:
                    return self._indexes[time]
        if failures:
            raise failures[0]
        # A firewall may well bar the other hosts, so only the first one's failure counts.
        if failure := self._broken.get(urlsplit(copies[0][0]).netloc):
            raise failure
        raise AbsentError(f"{provider.title} has no whole analysis of {show(time)}: {absences[0]}")

    def state(self, time: np.datetime64) -> np.ndarray:
        """`(lat, lon, channel)`, in the model's units. If a message fails, the next copy serves."""
        state = np.empty(self._layout.shape, np.float32)
        while True:  # until `find` has no copy left
            places = self.find(time)
            with closing(_fetched(places)) as messages:
                for channel, place in enumerate(places):
                    try:
                        field = self._decoded(next(messages), place)
                    except RunError as error:
                        self._give_up(place.url, error)
                        break
                    state[..., channel] = place.parameter.factor * field
                else:
                    return state

    def _give_up(self, url: str, error: RunError) -> None:
        """Several times may use one file, for its orography."""
        self._faulty[url] = error
        for time, places in list(self._indexes.items()):
            if any(place.url == url for place in places):
                del self._indexes[time]

    def _places(self, time: np.datetime64, url: str, index: str) -> list[Place]:
        provider, lender = self._provider, self._provider.orography
        ranges, places, borrowed, lacking = _ranges(provider, url, index), [], [], []
        for channel, (name, level) in enumerate(self._layout.channels):
            parameter = provider.parameters[name]
            if (label := provider.label(parameter, level)) in ranges:
                places.append(Place(url, *ranges[label], time, parameter, level))
            elif name == "geopotential_at_surface" and lender is not None and time < lender:
                borrowed.append(channel)
            else:
                lacking.append(label)
        if lacking:
            more = f" and {len(lacking) - 4} more fields" if len(lacking) > 4 else ""
            raise AbsentError(f"{url} lacks {', '.join(lacking[:4])}{more}.")
        for channel in borrowed:
            assert lender is not None
            places.insert(channel, self.find(lender)[channel])
        return places

    def _decoded(self, data: bytes, place: Place) -> np.ndarray:
        import eccodes
        from cfgrib.messages import Message

        def refusal(fault: str) -> RunError:
            return RunError(
                f"{place.url} should have {self._provider.label(place.parameter, place.level)} "
                f"at byte {place.start}, but {fault}. The file or its index is faulty: try again "
                "later, or choose another date."
            )

        length = int.from_bytes(data[8:16])
        if data[:4] + data[7:8] + data[-4:] != b"GRIB\x027777" or length != len(data):
            raise refusal("no whole GRIB 2 message is there")
        try:
            message = Message(eccodes.codes_new_from_message(data))
            if differences := list(_differences(message, place)):
                raise refusal(f"that message has {' and '.join(differences)}")
            if (key := message["md5GridSection"]) not in self._axes:
                self._axes[key] = grib_axes(message, place.url)
            message["missingValue"] = np.inf
            values = np.reshape(message["values"], (message["Nj"], message["Ni"]))
        except (eccodes.CodesInternalError, InputError, KeyError, ValueError) as error:
            raise refusal(f"that message cannot be read ({error})") from error
        axes, grid = self._axes[key], self._layout.globe
        if not contains(axes.grid, grid):
            raise refusal(f"its {describe(axes.grid)} lack points of a {grid.lon[1]:g}° grid")
        if not np.isfinite(values).all():
            raise refusal("that message has gaps")
        return resample(values[axes.rows[:, None], axes.columns], axes.grid, grid)


def _ranges(provider: Provider, url: str, index: str) -> dict[str, tuple[int, int]]:
    """The bytes of each field of a file that is all there."""
    try:
        text, size = read(index), size_of(url)
    except AbsentError as error:
        raise AbsentError(f"{url} or its index is not there.") from error
    try:
        lines = list(provider.lines(text.decode().strip()))
    except (ValueError, KeyError, TypeError) as error:
        if not text.endswith(b"\n"):
            raise AbsentError(f"{index} is cut short.") from error
        raise RunError(f"{index} is not an index of a GRIB file ({error}).") from error
    # Fields that share a message share its start.
    starts = sorted({line.start for line in lines})
    ends = dict(pairwise([*starts, size or max(starts, default=0) + MAX_BYTES]))
    ranges = {line.label: (line.start, line.stop or ends[line.start]) for line in lines}
    if size and any(not start < stop <= size for start, stop in ranges.values()):
        raise AbsentError(f"{url} is shorter than its index says.")
    return ranges


def _fetched(places: list[Place]) -> Generator[bytes, None, None]:
    def fetch(place: Place) -> bytes:
        return read_range(place.url, place.start, min(place.stop, place.start + MAX_BYTES))

    pool = ThreadPoolExecutor(CONNECTIONS)
    try:
        yield from pool.map(fetch, places)
    finally:
        pool.shutdown(cancel_futures=True)


def _differences(message: Any, place: Place) -> Iterator[str]:
    """How a message differs from the one asked for. It goes by numbers, which no table renames."""
    parameter, time = place.parameter, place.time.astype("datetime64[s]").item()
    numbers = ("discipline", "parameterCategory", "parameterNumber")
    expected = dict(zip(numbers, parameter.numbers, strict=True)) | {
        "typeOfFirstFixedSurface": parameter.surface,
        "dataDate": int(f"{time:%Y%m%d}"),
        "dataTime": 100 * time.hour,
        "endStep": 0,
    }
    if level := place.level or parameter.height:
        expected["level"] = level
    if place.level and message["typeOfLevel"] == "isobaricInPa":
        yield "its level in Pa"
    for key, value in expected.items():
        if (found := message[f"{key}:int"]) != value:
            yield f"{key} {found} for {value}"
