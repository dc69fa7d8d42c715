"""Frames are 12 hours apart."""

from time import time_ns

import numpy as np

STEP_MINUTES = 720
STEP = np.timedelta64(STEP_MINUTES, "m")


def clock() -> np.datetime64:
    """The present, in UTC."""
    return np.datetime64(time_ns() // 10**9, "s")


def minutes(time: np.datetime64 | np.ndarray) -> np.ndarray:
    """Times as compiled code takes them: int32 minutes since 1970."""
    return np.asarray(time).astype("datetime64[m]").astype(np.int32)


def show(time: np.datetime64 | np.ndarray) -> str:
    return str(np.datetime_as_string(time, unit="m")).replace("T", " ")


def show_some(times: np.ndarray) -> str:
    return show(times[0]) + (f" and {len(times) - 1} more" if len(times) > 1 else "")
