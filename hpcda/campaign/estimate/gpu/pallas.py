"""What Pallas kernels load and store, from their own code.

A kernel's operands say little: it may read one many times, as attention does its keys.
"""

import math
from typing import Any

from jax.extend.core import jaxprs_in_params

from hpcda.campaign.estimate.cost import UnknownCost

# How often each moves its value. An atomic update reads and writes.
_ACCESSES = {
    **dict.fromkeys(["get", "swap", "masked_load", "masked_swap"], 1),
    **dict.fromkeys(["atomic_rmw", "atomic_cas"], 2),
}


def pallas_bytes(jaxpr: Any) -> dict[str, int]:
    """By the kernels' names, the most that one call moves over its whole grid."""
    found: dict[str, int] = {}
    for equation in jaxpr.eqns:
        if equation.primitive.name == "pallas_call":
            kernel, grid = equation.params["jaxpr"], equation.params["grid_mapping"].grid
            parts = [{kernel.debug_info.func_name: math.prod(grid) * _accessed(kernel)}]
        else:
            parts = [pallas_bytes(inner) for inner in jaxprs_in_params(equation.params)]
        for part in parts:
            found |= {name: max(size, found.get(name, 0)) for name, size in part.items()}
    return found


def _accessed(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _ACCESSES:
            value = equation.outvars[0].aval
            total += _ACCESSES[name] * value.size * value.dtype.itemsize
        elif inner := max(map(_accessed, jaxprs_in_params(equation.params)), default=0):
            if name == "while":
                raise UnknownCost("The cost of a while loop is not known before it runs.")
            total += inner * (equation.params["length"] if name == "scan" else 1)
    return total
