"""What a store keeps of each cycle besides its fields."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from hpcda.campaign.store import Diagnostic

PHASES = {
    "look_ahead": "looking ahead",
    "gather": "gathering log-weights, tempering and resampling",
    "update": "the local Kalman update, with its exchanges",
    "exchange": "moving particles between ranks",
    "sample": "sampling",
    "write": "writing members, and summing their mean and spread",
}


def _by_cycle(dtype: str, long_name: str, units: str = "1") -> Diagnostic:
    return Diagnostic(("time",), dtype, {"long_name": long_name, "units": units})


def _by_member(dtype: str, long_name: str) -> Diagnostic:
    return Diagnostic(("time", "member"), dtype, {"long_name": long_name})


FREE_DIAGNOSTICS = {
    "ancestor": _by_member("int32", "the member of the cycle before that this one descends from"),
    "replaced": _by_member("int8", "1 if the draw was not finite, and another's copy stands in"),
    **{
        f"{phase}_seconds": _by_cycle("float64", f"wall time of {work}", "s")
        for phase, work in PHASES.items()
    },
}
FILTER_DIAGNOSTICS = FREE_DIAGNOSTICS | {
    "alpha": _by_cycle("float64", "tempering exponent"),
    "n_eff": _by_cycle("float64", "effective sample size of the tempered weights"),
    "inflation": _by_cycle("float64", "factor on the anomalies after a local Kalman update"),
    "weight": _by_member("float64", "tempered weight of this member of the cycle before"),
    "log_likelihood": _by_member("float64", "look-ahead log-likelihood of that same member"),
    "observations_used": _by_cycle("int64", "number of observations assimilated"),
    "states_moved": _by_cycle("int64", "particles sent between ranks"),
    "bytes_moved": _by_cycle("int64", "size of the particles sent between ranks", "byte"),
}


class Stopwatch:
    """The wall time of each phase of one cycle."""

    def __init__(self) -> None:
        self.seconds = {f"{phase}_seconds": 0.0 for phase in PHASES}
        self._inner = 0.0

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        """Time a block. A phase within another counts for the inner one alone."""
        start, outer, self._inner = time.perf_counter(), self._inner, 0.0
        yield
        elapsed = time.perf_counter() - start
        self.seconds[f"{phase}_seconds"] += elapsed - self._inner
        self._inner = outer + elapsed
