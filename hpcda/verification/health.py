"""The filter's own diagnostics. One that a method does not have is NaN."""

import numpy as np
import pandas as pd

from hpcda.store.diagnostics import POOLED_DIAGNOSTICS
from hpcda.verification.results import Results


def read_health(results: Results) -> pd.DataFrame:
    """A row per cycle: the updates' diagnostics, the distinct `ancestors`, counts and times."""
    store, method = results.analysis, results.filter
    health = pd.DataFrame(index=pd.RangeIndex(results.first, results.cycles + 1, name="cycle"))
    observed = store["observations_used"].values > 0
    # Where there was no such update, the store has a neutral value, which would pass for health.
    has = dict.fromkeys(["alpha", "n_eff"], method.resamples)
    has["inflation"] = method.is_kalman and not method.pooled
    has |= {name: True for name in POOLED_DIAGNOSTICS if name in store}
    for name, is_own in has.items():
        health[name] = np.where(observed & is_own, store[name].values, np.nan)
    phases = [str(name) for name in store.data_vars if str(name).endswith("_seconds")]
    for name in ("observations_used", *phases):
        health[name] = store[name].values
    health["replaced"] = store["replaced"].values.sum(axis=1)
    health["ancestors"] = [len(set(row)) for row in store["ancestor"].values]
    health["ancestors"] = health["ancestors"].where(observed & method.resamples)
    return health


def surviving(ancestors: np.ndarray) -> np.ndarray:
    """Which members of each cycle have a descendant in the last."""
    alive = np.zeros(ancestors.shape, bool)
    alive[-1] = True
    for row in range(len(ancestors) - 1, 0, -1):
        alive[row - 1, ancestors[row, alive[row]]] = True
    return alive
