"""What a program costs, without running it."""

import math
from collections.abc import Callable
from typing import Any

from jax.extend.core import jaxprs_in_params
from jax.stages import Compiled, Traced

_MOVES = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice"),
    *("dynamic_update_slice", "gather", "iota", "pad", "reshape", "scatter", "slice", "split"),
    *("squeeze", "stop_gradient", "transpose", "get", "swap"),
}


class UnknownCost(ValueError):
    """The program decides as it runs how long it does."""


def count_flop(program: Traced, weight: Callable[[Any], float] = lambda equation: 1) -> float:
    """Two per multiply-add of a product, and one per element of any other arithmetic.

    XLA's own analysis counts a loop's body once. Here it counts as often as it runs, a kernel
    once for each point of its grid, and a conditional as its dearest branch. Each equation's
    count is multiplied by its `weight`.
    """
    return _flop(program.jaxpr.jaxpr, weight)


def memory_bytes(program: Compiled) -> int:
    """The device memory of a call: arguments, results and temporaries."""
    memory: Any = program.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def _flop(jaxpr: Any, weight: Callable[[Any], float]) -> float:
    total: float = 0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name == "while":
            raise UnknownCost("The cost of a while loop is not known before it runs.")
        inner = [_flop(jaxpr, weight) for jaxpr in jaxprs_in_params(params)]
        if not inner or name == "scatter-add":
            total += weight(equation) * _own_flop(equation)
        elif name == "pallas_call":
            total += max(inner) * math.prod(params["grid_mapping"].grid)
        else:
            total += max(inner) * (params["length"] if name == "scan" else 1)
    return total


def _own_flop(equation: Any) -> int:
    name = equation.primitive.name
    if name in _MOVES or not equation.outvars:
        return 0
    shapes = [operand.aval.shape for operand in equation.invars]
    if name == "scatter-add":
        return math.prod(shapes[-1])
    results = math.prod(equation.outvars[0].aval.shape)
    if name == "cholesky":
        return results * shapes[0][-1] // 3
    if name == "triangular_solve":
        return results * shapes[0][-1]
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return 2 * results * math.prod(shapes[0][axis] for axis in contracted)
    return max([results, *map(math.prod, shapes)])
