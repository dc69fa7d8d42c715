"""What a cycle has settled so far, and a restart must find unchanged."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from hpcda.filtering.records import Info, Memory, Selection
from hpcda.store import DamageError, EnsembleStore, files, paths

FORMAT_VERSION = 3  # the first that a plan states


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
            check = BackgroundCheck(
                arrays["verdict"], arrays["forecast_mean"], arrays["forecast_spread"]
            )
        if "observations_used" in arrays:
            selection = Selection.of_all(size)
            if "alpha" in arrays:
                alpha, n_eff = float(arrays["alpha"]), float(arrays["n_eff"])
                selection = Selection(alpha, n_eff, arrays["weight"], arrays["ancestor"])
            info = Info(int(arrays["observations_used"]), arrays["log_likelihood"], selection)
        return cls(arrays.get("replaced", np.zeros(size, bool)), check, info)

    def arrays(self) -> dict[str, Any]:
        """Of the `info`, a restart needs only the particle filters' part."""
        arrays: dict[str, Any] = {"format": FORMAT_VERSION, "replaced": self.replaced}
        if not self.info:
            return arrays
        arrays["alpha"], arrays["n_eff"], arrays["weight"], arrays["ancestor"] = self.info.selection
        if self.check:
            arrays["verdict"], arrays["forecast_mean"], arrays["forecast_spread"] = self.check
        arrays["log_likelihood"] = self.info.log_likelihood
        arrays["observations_used"] = self.info.observations_used
        return arrays


def memory_arrays(memory: Memory) -> dict[str, Any]:
    arrays: dict[str, Any] = {"memory_cycles": memory.cycles, "model_error": memory.model_error}
    arrays |= {f"change_{age}": change for age, change in enumerate(memory.changes)}
    fields = {"climate": memory.climate, "noise": memory.noise, "harm": memory.harm}
    arrays |= {name: field for name, field in fields.items() if field is not None}
    return arrays | {"renewals": memory.renewals, "regression": memory.regression}


def stored_memory(store: EnsembleStore, cycle: int) -> Memory:
    """What a Kalman method knew at the end of a complete cycle. An earlier format has none."""
    try:
        arrays = store.restart.load_plan(cycle) or {}
    except DamageError as error:
        raise DamageError(
            f"{paths.plan(store.restart.path, cycle)} is damaged. It holds what was learned "
            "of the model's error. Restore it, or delete this one file to learn that anew."
        ) from error
    if "memory_cycles" not in arrays:
        return Memory()
    changes = [arrays[key] for age in range(len(arrays)) if (key := f"change_{age}") in arrays]
    return Memory(
        cycles=int(arrays["memory_cycles"]),
        model_error=float(arrays["model_error"]),
        changes=tuple(changes),
        renewals=int(arrays["renewals"]),
        regression=float(arrays["regression"]),
        climate=arrays.get("climate"),
        noise=arrays.get("noise"),
        harm=arrays.get("harm"),
    )


def take_over(store: EnsembleStore) -> bool:
    """Whether an earlier release's Kalman update left the store. Its half-done cycle is deleted."""
    restart, cycles = store.restart, store.cycles
    plans = {}
    for cycle in (cycles, cycles + 1):
        with suppress(DamageError):  # which is reported where the plan is needed
            plans[cycle] = restart.load_plan(cycle)
    old = [cycle for cycle, plan in plans.items() if plan and "format" not in plan]
    if old:
        files.remove(restart.folder(cycles + 1))
    if cycles in old:
        restart.save_plan(cycles, Plan.of(plans[cycles] or {}, store.members).arrays())
    return bool(old)
