"""What a cycle has settled so far, and a restart must find unchanged."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from hpcda.filtering.records import Info, Memory, Selection

FORMAT_VERSION = 3  # the first that a plan states

_CHECK = "verdict", "forecast_mean", "forecast_spread"
_SELECTION = "alpha", "n_eff", "weight", "ancestor"


class BackgroundCheck(NamedTuple):
    """A status for each placed report, and the predictions' statistics by row of the feedback."""

    verdict: np.ndarray
    forecast_mean: np.ndarray
    forecast_spread: np.ndarray


class Plan(NamedTuple):
    """On disk it is one bundle of arrays. The Kalman methods add their `Memory` to it at the end.

    Attributes:
        replaced: Which draws were not finite, so that another's copy stands in.
        info: The cycle's, once its decision is made.
    """

    replaced: np.ndarray
    check: BackgroundCheck | None = None
    info: Info | None = None

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray], size: int) -> Self:
        """From a bundle, which may be empty."""
        check, info = None, None
        if "verdict" in arrays:
            check = BackgroundCheck(*(arrays[name] for name in _CHECK))
        if "observations_used" in arrays:
            selection = Selection.of_all(size)
            if "alpha" in arrays:
                selection = Selection._make(arrays[name][()] for name in _SELECTION)
            info = Info(int(arrays["observations_used"]), arrays["log_likelihood"], selection)
        return cls(arrays.get("replaced", np.zeros(size, bool)), check, info)

    def arrays(self) -> dict[str, Any]:
        """Of the `info`, a restart needs only the particle filters' part."""
        arrays: dict[str, Any] = {"format": FORMAT_VERSION, "replaced": self.replaced}
        if self.info:
            arrays |= dict(zip(_SELECTION, self.info.selection, strict=True))
            arrays |= dict(zip(_CHECK, self.check or (), strict=False))
            arrays["log_likelihood"] = self.info.log_likelihood
            arrays["observations_used"] = self.info.observations_used
        return arrays


def memory_arrays(memory: Memory) -> dict[str, Any]:
    arrays: dict[str, Any] = {"memory_cycles": memory.cycles, "model_error": memory.model_error}
    arrays |= {f"change_{age}": change for age, change in enumerate(memory.changes)}
    fields = {"climate": memory.climate, "noise": memory.noise}
    arrays |= {name: field for name, field in fields.items() if field is not None}
    return arrays | {"renewals": memory.renewals, "regression": memory.regression}


def read_memory(arrays: Mapping[str, np.ndarray]) -> Memory:
    """From a complete cycle's bundle. One of an earlier format has none."""
    if "memory_cycles" not in arrays:
        return Memory()
    changes = [arrays[key] for age in range(len(arrays)) if (key := f"change_{age}") in arrays]
    return Memory(
        int(arrays["memory_cycles"]),
        float(arrays["model_error"]),
        tuple(changes),
        int(arrays["renewals"]),
        float(arrays["regression"]),
        arrays.get("climate"),
        arrays.get("noise"),
    )
