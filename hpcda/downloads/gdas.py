"""The files of NCEP's global analysis (GDAS): their kinds, their places, and which a cycle needs.

There is one of each kind every 6 hours, with what was observed within 3 hours of its time.
"""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

import numpy as np

from hpcda.data.times import STEP
from hpcda.errors import InputError
from hpcda.observations.readers import prepbufr
from hpcda.observations.readers.bufr_messages import START, UnusableError, parse, split_messages
from hpcda.observations.readers.ncep_bufr import TABLES, cycle_time
from hpcda.observations.readers.sources import Source

INTERVAL, REACH = np.timedelta64(6, "h"), np.timedelta64(3, "h")
CONVENTIONAL = "prepbufr"

_NNJA = "https://noaa-reanalyses-pds.s3.amazonaws.com/observations/reanalysis/"
_NCEP = "https://nomads.ncep.noaa.gov/pub/data/nccf/com/obsproc/prod/gdas.%Y%m%d/gdas.t%Hz."


class Kind(NamedTuple):
    folder: str  # at NNJA
    nnja: str  # how a file's name ends there
    ncep: str  # `.nr` marks the copy without restricted data, of kinds that have some
    first_day: str  # at NNJA
    category: int | None = None  # of a satellite file's messages, in BUFR's table A


KINDS = {
    CONVENTIONAL: Kind("conv/prepbufr/%Y/%m/prepbufr", "prepbufr.nr", "prepbufr.nr", "1979-01-01"),
    "amsua": Kind(
        "amsua/1bamua/%Y/%m/bufr", "1bamua.tm00.bufr_d", "1bamua.tm00.bufr_d", "1998-10-26", 21
    ),
    "atms": Kind("atms/atms/%Y/%m/bufr", "atms.tm00.bufr_d", "atms.tm00.bufr_d", "2012-02-15", 21),
    "mhs": Kind("mhs/1bmhs/%Y/%m/bufr", "1bmhs.tm00.bufr_d", "1bmhs.tm00.bufr_d", "2005-02-01", 21),
    "occultation": Kind(
        "gps/gpsro/%Y/%m/bufr", "gpsro.tm00.bufr_d", "gpsro.tm00.bufr_d.nr", "2001-05-19", 3
    ),
}


class File(NamedTuple):
    time: np.datetime64
    kind: str = CONVENTIONAL

    @property
    def is_satellite(self) -> bool:
        return self.kind != CONVENTIONAL

    @property
    def stem(self) -> str:
        """How the names of all files of this time begin. They sort by time."""
        return f"gdas.{self._date:%Y%m%d%H}"

    @property
    def name(self) -> str:
        return f"{self.stem}.{ending(self.kind)}"

    def url(self, source: str) -> str:
        kind = KINDS[self.kind]
        at_nnja = f"{_NNJA}{kind.folder}/gdas.%Y%m%d.t%Hz.{kind.nnja}"
        return self._date.strftime(at_nnja if source == "nnja" else _NCEP + kind.ncep)

    def check(self, copy: Path, *, whole: bool) -> None:
        """Raises `InputError` if this is another file, and `EOFError` if it holds no report, or
        if it must be `whole` and is damaged.
        """
        source = Source(self.name, lambda: copy.open("rb"))
        if (category := KINDS[self.kind].category) is None:
            found = prepbufr.cycle_of(source, whole=whole)
            fits = found == self._date
        else:
            found = _middle_of(source, category, whole)
            fits = abs(found - self._date) <= REACH.item()
        if not fits:
            raise InputError(f"it holds the reports of {found:%Y-%m-%d %H:%M}")

    @property
    def _date(self) -> datetime:
        return self.time.astype("datetime64[s]").item()


def ending(kind: str) -> str:
    return kind if kind == CONVENTIONAL else f"{kind}.bufr"


def first_day(kind: str) -> np.datetime64:
    return np.datetime64(KINDS[kind].first_day, "s")


def files_for(
    cycle: np.datetime64, satellites: Sequence[str], window_hours: float | None
) -> list[File]:
    """Those of the cycle's time; without `window_hours`, also those of the 12 hours before it."""
    times = [cycle - STEP, cycle - INTERVAL, cycle] if window_hours is None else [cycle]
    return [
        File(time, kind)
        for time in times
        for kind in (CONVENTIONAL, *satellites)
        if time >= first_day(kind) or File(time, kind) == File(cycle)
    ]


def _middle_of(source: Source, category: int, whole: bool) -> datetime:
    """Unlike PREPBUFR's, a satellite file's messages are dated by what they hold."""
    times, has_others = [], False
    for content in split_messages(source):
        try:
            message = parse(content)
            if message.category == category and message.subsets:
                times.append(cycle_time(content))
            has_others |= message.category not in (category, TABLES)
        except UnusableError as reason:
            source.leave_out(1, "message", str(reason))
    if not times and has_others:
        raise InputError("it is BUFR, but of another kind")
    if not times and len(source.head) >= 8 and not START.search(source.head):
        raise InputError("it is not BUFR")
    if whole and source.left_out:
        raise EOFError("it is damaged or cut short")
    if not times:
        raise EOFError("it holds no report")
    return median_low(times)
