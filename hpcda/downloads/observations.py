"""Each cycle's conventional reports, as the PREPBUFR file of NCEP's global analysis (GDAS)."""

import json
from datetime import datetime
from functools import partial
from pathlib import Path
from time import sleep
from typing import Literal

import numpy as np
from pydantic import Field, StrictInt

from hpcda.data.times import STEP, clock, show, show_some
from hpcda.downloads import transfer
from hpcda.downloads.transfer import AbsentError, ForbiddenError
from hpcda.errors import InputError, RunError
from hpcda.locations import cache_folder
from hpcda.observations.readers import prepbufr
from hpcda.observations.readers.sources import Source
from hpcda.progress import Progress
from hpcda.validation import Date, Table, validate

PATTERN = "*.prepbufr"
CREDIT = (
    "Observations from NOAA's NCEP, in the public domain, and from the NOAA-NASA Joint Archive "
    "(NNJA), under CC BY 4.0. Cite it as https://psl.noaa.gov/data/nnja_obs/ asks."
)
EARLIEST = np.datetime64("1979-01-01T00:00")
MAX_CYCLES = 10_000
# NCEP keeps a file for at least the first of these ages, and NNJA should have it by the second.
LEAVES_NCEP, REACHES_NNJA = np.timedelta64(48, "h"), np.timedelta64(96, "h")
# NCEP is asked first below the first of these ages, and not at all above the second.
NCEP_PREFERRED, NCEP_NEVER = np.timedelta64(3, "D"), np.timedelta64(10, "D")
REPOSTED = np.timedelta64(90, "D")  # NNJA's file of an older cycle is taken to be final

SOURCES = {
    "nnja": "https://noaa-reanalyses-pds.s3.amazonaws.com/observations/reanalysis/conv/prepbufr/"
    "%Y/%m/prepbufr/gdas.%Y%m%d.t%Hz.prepbufr.nr",
    "ncep": "https://nomads.ncep.noaa.gov/pub/data/nccf/com/obsproc/prod/"
    "gdas.%Y%m%d/gdas.t%Hz.prepbufr.nr",
}
_WHEN = (
    "NCEP has a file from about 6 hours after its time until it is 2 to 3 days old, and NNJA from "
    "about 3 days, so for a while neither may have it. If the date is recent, run the same command "
    "later. NNJA also lacks some older cycles for good."
)
_FIRST_COPIES = (
    "NNJA's first copy of a recent cycle may lack nearly half of the sondes' temperature and "
    "humidity reports, which it adds weeks later. To get them for a new campaign, delete the "
    "cycle's file then and download it again."
)


class FaultyError(RunError):
    """A source's file is not what its name says. Other cycles' files may well be."""


class _Request(Table):
    start: Date
    cycles: StrictInt = Field(ge=1, le=MAX_CYCLES)
    source: Literal["nnja", "ncep"] | None


def download_observations(
    out: str | Path | None = None,
    *,
    start: str | datetime,
    cycles: int,
    source: str | None = None,
    server: str | None = None,
) -> Path:
    """Get a file of reports for each of the `cycles` after `start`, and return their folder.

    That is `out`, or else one for this start in the cache. `source` is `nnja` or `ncep`; by
    default, whichever has a cycle, and `ncep` first for one under 3 days old. Files that are there
    already need no network.
    """
    given = {"start": start, "cycles": cycles, "source": source}
    request = validate(_Request, given, "the request for observations")
    times = _times(np.datetime64(request.start), request.cycles)
    transfer.server_address(server)
    in_cache = f"observations/{request.start:%Y%m%d%H}"
    folder = cache_folder() / in_cache if out is None else Path(out)
    files = f"cache:{in_cache}/{PATTERN}" if out is None else str(folder.absolute() / PATTERN)
    setting = f"[observations]\nfiles = [{json.dumps(files, ensure_ascii=False)}]"

    print(f"Getting the reports of {show_some(times)} into {folder}\n{CREDIT}", flush=True)
    if source != "ncep" and clock() - times[-1] < REPOSTED:
        print(_FIRST_COPIES, flush=True)
    wanted = [time for time in times if not cycle_file(time, folder).exists()]
    lacking: dict[np.datetime64, RunError] = {}
    with Progress(len(times), "cycle", len(times) - len(wanted)) as progress:
        for time in wanted:
            try:
                size = fetch_cycle(time, folder, source=source, server=server).stat().st_size
                progress.report(f"Got {show(time)}, {size / 1e6:.1f} MB")
            except (AbsentError, FaultyError) as error:
                lacking[time] = error
                progress.report(f"No file for {show(time)}")
            progress.advance()
    if len(lacking) == len(times):
        raise lacking[times[0]]
    if lacking:
        raise RunError(
            f"Got all cycles but {show_some(np.array(list(lacking)))}. "
            f"{next(iter(lacking.values()))} A cycle with no file is a plain forecast; to run "
            f"with the others, put this in the config:\n{setting}"
        )
    print(f"Put this in the config:\n{setting}")
    return folder


def cycle_file(time: np.datetime64, folder: Path) -> Path:
    """Where a cycle's file is or would be. The names sort by time."""
    return folder / f"gdas.{_as_datetime(time):%Y%m%d%H}.prepbufr"


def fetch_cycle(
    time: np.datetime64, folder: Path, *, source: str | None = None, server: str | None = None
) -> Path:
    """A cycle's file, which is downloaded unless it is there. It appears whole and checked.

    Raises `AbsentError` if no source has all of it yet. A second process waits for the first.
    """
    path = cycle_file(time, folder)
    if path.exists():
        return path
    failures: list[RunError] = []
    with transfer.turn_in(folder):
        for name in [source] if source else _sources_for(time):
            try:
                if not path.exists():
                    _fetch(name, _as_datetime(time), path, server)
                return path
            except RunError as error:
                failures.append(error)
    for failure in failures:
        if not isinstance(failure, AbsentError):
            raise failure
    raise AbsentError(
        f"There are no observations for {show(time)}: {'; '.join(map(str, failures))}. {_WHEN}"
    )


def _sources_for(time: np.datetime64) -> list[str]:
    """NCEP's copies lack most aircraft, but NNJA's first ones lack many sondes."""
    age = clock() - time
    if age < NCEP_PREFERRED:
        return ["ncep", "nnja"]
    return ["nnja"] if age > NCEP_NEVER else ["nnja", "ncep"]


def _fetch(source: str, time: datetime, path: Path, server: str | None) -> None:
    url, is_live = transfer.located(time.strftime(SOURCES[source]), server), source == "ncep"

    def check(part: Path) -> None:
        # Damage in NCEP's file may be its unfinished end. NNJA's stays, and the reader skips it.
        try:
            found = prepbufr.cycle_of(Source(url, partial(part.open, "rb")), whole=is_live)
        except (EOFError, InputError) as error:
            if is_live and isinstance(error, EOFError):
                raise transfer.ChangingError from None
            raise FaultyError(f"{url} is of no use: {error}. Tell its provider.") from None
        if found != time:
            raise FaultyError(
                f"{url} holds the reports of {found:%Y-%m-%d %H:%M}. Tell its provider."
            )

    if is_live:  # a cycle takes up to three requests, and NOMADS blocks at 120 a minute
        sleep(2 * transfer.PAUSES[0])
    try:
        transfer.save(url, path, check)
    except transfer.ChangingError:
        raise AbsentError(f"{url} is still being written") from None
    except AbsentError:
        raise AbsentError(f"{url} is absent") from None
    except ForbiddenError:
        if not is_live:
            raise
        raise AbsentError(f"{url} gives 403, as for a day that NCEP does not hold") from None


def _times(start: np.datetime64, cycles: int) -> np.ndarray:
    if (start - EARLIEST) % np.timedelta64(6, "h"):
        raise InputError(
            f"start is {show(start)}, but the reports are filed by 00, 06, 12 and 18 UTC. "
            "Start at one of those hours."
        )
    times = start.astype("datetime64[s]") + STEP * np.arange(1, cycles + 1)
    if times[0] < EARLIEST:
        raise InputError(f"The archive of observations begins at {show(EARLIEST)}. Start later.")
    past = int((times <= clock()).sum())
    if past < cycles:
        fix = f"Set cycles to {past} or fewer" if past else "Start earlier"
        raise InputError(f"Cycle {past + 1} is at {show(times[past])} UTC, in the future. {fix}.")
    return times


def _as_datetime(time: np.datetime64) -> datetime:
    return np.asarray(time).astype("datetime64[s]").item()
