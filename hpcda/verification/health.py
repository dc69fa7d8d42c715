"""The filter's own diagnostics. One that a method does not have is NaN."""

import numpy as np
import pandas as pd

from hpcda.verification.results import Results


def read_health(results: Results) -> pd.DataFrame:
    """A row per cycle: `alpha`, `n_eff`, `ancestors` (distinct), counts, and `*_seconds`."""
    store = results.analysis
    phases = [str(name) for name in store.data_vars if str(name).endswith("_seconds")]
    health = pd.DataFrame(index=pd.RangeIndex(1, results.cycles + 1, name="cycle"))
    for name in ("alpha", "n_eff", "observations_used", *phases):
        health[name] = store[name].values if name in store else np.nan
    health["replaced"] = store["replaced"].values.sum(axis=1) if "replaced" in store else 0
    ancestors = read_ancestors(results)
    health["ancestors"] = np.nan if ancestors is None else [len(set(row)) for row in ancestors]
    # A cycle with no observations weighs nothing, and says nothing of the weights' health.
    health.loc[health["observations_used"] == 0, ["alpha", "n_eff", "ancestors"]] = np.nan
    return health


def read_ancestors(results: Results) -> np.ndarray | None:
    """`(cycle, member)`, or None if no member ever descends from another."""
    if "ancestor" not in results.analysis:
        return None
    ancestors = results.analysis["ancestor"].values
    return None if (ancestors == np.arange(ancestors.shape[1])).all() else ancestors


def surviving(ancestors: np.ndarray) -> np.ndarray:
    """Which members of each cycle have a descendant in the last."""
    alive = np.zeros(ancestors.shape, bool)
    alive[-1] = True
    for row in range(len(ancestors) - 1, 0, -1):
        alive[row - 1, ancestors[row, alive[row]]] = True
    return alive
