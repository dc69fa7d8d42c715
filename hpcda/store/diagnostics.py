"""What a store keeps of each cycle besides its fields."""

from typing import Any

from hpcda.filtering.records import Info
from hpcda.filtering.settings import Filter
from hpcda.store.schema import Diagnostic

PHASES = {
    "look_ahead": "looking ahead",
    "gather": "comparing the particles with the observations, and weighing them",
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
_FILTER = FREE_DIAGNOSTICS | {
    "log_likelihood": _by_member("float64", "log-likelihood of this member, before the update"),
    "observations_used": _by_cycle("int64", "number of observations assimilated"),
    "states_moved": _by_cycle("int64", "particles sent between ranks"),
    "bytes_moved": _by_cycle("int64", "size of the particles sent between ranks", "byte"),
    "alpha": _by_cycle("float64", "tempering exponent"),
    "n_eff": _by_cycle("float64", "effective sample size of the tempered weights"),
    "weight": _by_member("float64", "tempered weight of this member of the cycle before"),
    "inflation": _by_cycle("float64", "factor on the anomalies after a local Kalman update"),
}
_MODEL_ERROR = "error_large", "error_medium", "error_small"  # which the update gives one value
POOLED_DIAGNOSTICS = {
    name: _by_cycle("float64", long_name)
    for name, long_name in {
        **{
            name: f"model error added at {name[6:]} scales, over one cycle's change"
            for name in _MODEL_ERROR
        },
        "damping": "share of the way that small scales are moved to the campaign's mean",
        "pooled_share": "weight of the covariance that is pooled over longitude",
        "radius": "distance at which the localisation ends",
        "held_out": "how far a member's own samples are left out of its gain",
    }.items()
}


def filter_diagnostics(settings: Filter) -> dict[str, Diagnostic]:
    """Those of the analysis store. A method that has no such value stores a neutral one."""
    return _FILTER | (POOLED_DIAGNOSTICS if settings.pooled else {})


def reported(settings: Filter, info: Info) -> dict[str, Any]:
    """The values that come from a cycle's `info`, by the store's names."""
    chosen = info.selection
    rows: dict[str, Any] = {"alpha": chosen.alpha, "n_eff": chosen.n_eff, "weight": chosen.weight}
    rows |= {"log_likelihood": info.log_likelihood, "observations_used": info.observations_used}
    if settings.pooled:
        rows |= dict.fromkeys(_MODEL_ERROR, info.model_error) | {"held_out": 1.0}
        rows |= {"damping": info.damping, "pooled_share": info.pooled_share, "radius": info.radius}
    return rows | {"inflation": info.inflation}
