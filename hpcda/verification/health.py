"""The filter's own diagnostics. One that a method does not have is NaN."""

import numpy as np
import pandas as pd

from hpcda.verification.results import Results

UPDATES = {"alpha": "resample", "n_eff": "resample", "ancestors": "resample", "inflation": "kalman"}


def read_health(results: Results) -> pd.DataFrame:
    """A row per cycle: the `UPDATES` (`ancestors` counts distinct ones), counts and times."""
    store = results.analysis
    phases = [str(name) for name in store.data_vars if str(name).endswith("_seconds")]
    health = pd.DataFrame(index=pd.RangeIndex(1, results.cycles + 1, name="cycle"))
    for name in ("alpha", "n_eff", "inflation", "observations_used", *phases):
        health[name] = store[name].values
    health["replaced"] = store["replaced"].values.sum(axis=1)
    health["ancestors"] = [len(set(row)) for row in store["ancestor"].values]
    # Where there was no such update, the store has a neutral value, which would pass for health.
    for name, update in UPDATES.items():
        made = (health["observations_used"] > 0) & (results.kind.update == update)
        health[name] = health[name].where(made)
    return health


def surviving(ancestors: np.ndarray) -> np.ndarray:
    """Which members of each cycle have a descendant in the last."""
    alive = np.zeros(ancestors.shape, bool)
    alive[-1] = True
    for row in range(len(ancestors) - 1, 0, -1):
        alive[row - 1, ancestors[row, alive[row]]] = True
    return alive
