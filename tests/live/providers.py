"""The providers of a campaign that follows the weather, and a clock that can be set."""

import numpy as np

from benchmarks import official
from tests.download.centres import Ifs
from tests.download.gdas import Gdas
from tests.download.server import set_clock

START, STEP, HOUR = np.datetime64("2026-11-05T12", "s"), *np.array([12, 1], "timedelta64[h]")
SMALL = {"filter.particles": 4, "output.members": 2, "catch_up.forecast_cycles": 1}


def at(cycle):
    return START + cycle * STEP


class Providers:
    """At first it is 9 hours after cycle 2, whose analysis is the newest, and no report is out."""

    def __init__(self, server, real_data, cache, monkeypatch):
        official.fill_cache(cache)
        self.server, self.gdas, self.now = server, Gdas(server, real_data), at(2) + 9 * HOUR
        Ifs(server).publish(*map(at, range(-1, 3)))
        set_clock(monkeypatch, lambda: self.now)

    def publish(self, *cycles, **options):
        """And let the time come at which they are due."""
        for cycle in cycles:
            self.gdas.publish(at(cycle), "ncep", **options)
            self.now = max(self.now, at(cycle) + 9 * HOUR)
