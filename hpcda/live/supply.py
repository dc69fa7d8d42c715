"""What a campaign has fetched, and which cycles it can run next."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcda.config.catch_up import CatchUpTable
from hpcda.data.times import STEP, clock, show, show_some
from hpcda.downloads import analyses, observations
from hpcda.downloads.transfer import AbsentError
from hpcda.errors import InputError, RunError
from hpcda.observations.cache import cached_reports
from hpcda.observations.readers import ReadOptions
from hpcda.store.files import remove, write_atomically, writing

HOUR = np.timedelta64(1, "h")
WINDOW = 3 * HOUR  # a cycle's reports are taken until this long after it
START_NAME, START_PATTERN = "start-%Y-%m-%dT%H%M.nc", "start-????-??-??T????.nc"

logger = logging.getLogger(__name__)


class Leg(NamedTuple):
    """The next cycles: a file for each, or None for a gap. The last is never a gap.

    `trouble` is why there are no more, unless it is only that the next is not due yet.
    """

    files: list[Path | None]
    trouble: RunError | None = None


@dataclass(frozen=True)
class Supply:
    """The files in `folder`. Without `may_fetch` they are all there is.

    No cycle after `until` is wanted. `pause` is called before each download, and may raise.
    """

    folder: Path
    settings: CatchUpTable
    read: ReadOptions
    until: datetime | None
    may_fetch: bool
    server: str | None
    pause: Callable[[], None]

    def start(self, time: np.datetime64 | None, degrees: float) -> tuple[Path, np.datetime64]:
        """The starting frames of that date; else those that are here, or else recent ones."""
        source = self.settings.start_from
        if time is None:
            time = max(map(_start_date, self.folder.glob(START_PATTERN)), default=None)
        if time is None and self.may_fetch:
            newest = analyses.newest_start(source, now=self._horizon(), server=self.server)
            time = newest - self.settings.first_cycles * STEP
        if time is None or not (self.may_fetch or self._start_file(time).exists()):
            raise InputError(
                f"{self.folder} lacks the start. Run the same command with --only fetch first, "
                "on a node with internet access."
            )
        if not (path := self._start_file(time)).exists():
            self.pause()
            print(f"Fetching the start of {show(time)}")
            print(analyses.notice(source, time), observations.CREDIT, sep="\n", flush=True)
            times = np.array([time - STEP, time])
            analyses.write_analyses(source, times, path, degrees=degrees, server=self.server)
        return path, time

    def leg(self, last: np.datetime64, most: int) -> Leg:
        """Up to about `most` cycles after the one at `last`.

        A cycle is given up only when it is overdue and a later one has come. So a host that is
        down, or that has moved its files, holds the campaign up and never leaves it to drift.
        """
        files: list[Path | None] = []
        gap: list[np.datetime64] = []
        time, cause = last + STEP, ""
        while len(files) < most and time <= self._horizon(WINDOW):
            try:
                path = self._reports(time)
            except (AbsentError, observations.FaultyError) as error:
                awaited = self._may_still_come(time)
                if not awaited:
                    gap, cause = [*gap, time], cause or str(error)
                if awaited or not self._may_pass(gap):
                    self._fetch_after(time)
                    break
            except RunError as error:
                return Leg(files, error)
            else:
                for absent in gap:
                    write_atomically(self._mark(absent), b"")
                files, gap, cause = [*files, *[None] * len(gap), path], [], ""
            time = time + STEP
        return Leg(files, self._stuck(gap, cause) if gap else None)

    def drop_before(self, time: np.datetime64) -> None:
        """Delete the observations of earlier cycles, and what is left of their downloads."""
        first = observations.cycle_file(time, self.folder).name
        for path in self.folder.glob(f"{observations.PATTERN}*"):
            if path.name < first:
                with writing(path):
                    remove(path)

    def _reports(self, time: np.datetime64) -> Path:
        """A cycle's file. One that cannot be read counts as absent, and is fetched again later."""
        path = observations.cycle_file(time, self.folder)
        self.pause()
        if self.may_fetch:
            observations.fetch_cycle(time, self.folder, server=self.server)
        elif not path.exists():
            raise AbsentError(f"{path} has not been fetched.")
        try:
            if sum(map(len, cached_reports([path], self.read))):
                return path
            cause = f"{path} has no report."
        except InputError as error:
            cause = str(error)
        logger.warning("%s It is deleted, and will be fetched again.", cause)
        with writing(path):
            remove(path)
        raise AbsentError(cause)

    def _may_still_come(self, time: np.datetime64) -> bool:
        if self._mark(time).exists():
            return False
        age = clock() - time
        in_passage = observations.LEAVES_NCEP <= age < observations.REACHES_NNJA
        return bool(in_passage or age < np.timedelta64(round(self.settings.wait_hours * 3600), "s"))

    def _may_pass(self, gap: list[np.datetime64]) -> bool:
        """Only a command that asks the providers can tell a gap from a download that failed."""
        known = self.may_fetch or self._mark(gap[-1]).exists()
        return known and len(gap) <= self.settings.longest_gap

    def _mark(self, time: np.datetime64) -> Path:
        """The file that says that a cycle was given up."""
        path = observations.cycle_file(time, self.folder)
        return path.with_name(f"{path.name}.absent")

    def _start_file(self, time: np.datetime64) -> Path:
        return self.folder / time.astype("datetime64[s]").item().strftime(START_NAME)

    def _fetch_after(self, awaited: np.datetime64) -> None:
        """Or they too would have left NCEP by their turn, and the campaign would stay behind."""
        for time in np.arange(awaited + STEP, self._horizon(WINDOW) + 1, STEP):
            if self.may_fetch and clock() - time < observations.LEAVES_NCEP:
                self.pause()
                with suppress(RunError):
                    observations.fetch_cycle(time, self.folder, server=self.server)

    def _horizon(self, delay: np.timedelta64 = 0 * HOUR) -> np.datetime64:
        latest = clock() - delay
        return latest if self.until is None else min(latest, np.datetime64(self.until, "s"))

    def _stuck(self, gap: list[np.datetime64], cause: str) -> RunError:
        fix = "The campaign is unchanged from there, and goes on when they or later ones come."
        if len(gap) > self.settings.longest_gap:
            fix = (
                f"That gap is longer than catch_up.longest_gap = {self.settings.longest_gap}. "
                "Wait for the archive to get them, raise that key to forecast across the gap, or "
                "begin anew with another --out."
            )
        return RunError(
            f"The observations of {show_some(np.array(gap))} are overdue. {cause}\n{fix}"
        )


def _start_date(start: Path) -> np.datetime64:
    return np.datetime64(datetime.strptime(start.name, START_NAME), "s")
