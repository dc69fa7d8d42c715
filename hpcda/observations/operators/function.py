"""A user's own Python function as an operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from hpcda.data.grid import Grid, Plane
from hpcda.data.layout import Layout
from hpcda.diffusion.precision import full_precision
from hpcda.errors import InputError
from hpcda.importing import brief, import_function, source_digest
from hpcda.observations.operators.interpolation import newest

_USE_JAX = "Compute it from the fields with jax.numpy, and use jnp.where in place of `if`."


@jax.tree_util.register_static
@dataclass(frozen=True)
class Function:
    """`function(fields) -> (n,)`, where `source` is `module:function` or `file.py:function`.

    `fields` maps each of `variables` to `([level], lat, lon)`, and the three coordinates to their
    values. The operator holds the function's name, not its code, so it can be sent to other ranks.
    """

    source: str
    layout: Layout
    variables: tuple[str, ...]
    digest: str  # of a file's text: an edited one is read and compiled anew

    @classmethod
    def load(cls, source: str, layout: Layout, variables: tuple[str, ...]) -> Self:
        """The operator, if guidance can differentiate it. The function is traced, but not run."""
        operator = cls(source, layout, variables, source_digest(source))
        operator._check()
        return operator

    @property
    def rows(self) -> int:
        return jax.eval_shape(self.__call__, self._state()).size

    @full_precision()
    def __call__(self, state: Array) -> Array:
        fields: dict[str, Any] = {
            name: values.to_numpy() for name, values in self.layout.coordinates().items()
        }
        for name in self.variables:
            first, *others = self.layout.channels_of(name)
            levels = jnp.moveaxis(newest(state)[..., first : first + 1 + len(others)], -1, 0)
            fields[name] = levels if name in self.layout.atmospheric else levels[0]
        return self._function()(fields)

    def support(self, grid: Grid | Plane) -> None:
        return None

    def _function(self) -> Callable[[dict[str, Any]], Array]:
        return import_function(self.source, self.digest)

    def _state(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.layout.shape, jnp.float32)

    def _check(self) -> None:
        self._function()
        result = self._trace(self.__call__, "failed")
        if not (isinstance(result, jax.ShapeDtypeStruct) and result.ndim == 1 and result.size):
            found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
            raise InputError(
                f"{self.source} returns {found}. Return one array of shape (n,) with n > 0; "
                ".ravel() or jnp.concatenate makes one."
            )
        if result.dtype != jnp.float32:
            raise InputError(f"{self.source} returns {result.dtype}. Return float32.")

        def as_guidance_does(state: Array) -> bool:
            values, tangent = jax.linearize(self, state)
            jax.vmap(jax.linear_transpose(tangent, state))(values[None])
            if not _depends_on_argument(tangent, state):
                raise ValueError("its gradient is zero everywhere, as after rounding")
            return True

        self._trace(as_guidance_does, "cannot be differentiated")

    def _trace(self, function: Callable[[Array], Any], failure: str) -> Any:
        try:
            return jax.eval_shape(function, self._state())
        except KeyError as error:
            raise InputError(
                f"{self.source} asks for {error}, but is given only {list(self.variables)}, "
                f"{', '.join(self.layout.grid.dims)} and level. "
                "List all that it reads in `variables`."
            ) from error
        except Exception as error:
            raise InputError(f"{self.source} {failure}: {brief(error)}. {_USE_JAX}") from error


def _depends_on_argument(function: Callable[[Array], Array], argument: Array) -> bool:
    program = jax.make_jaxpr(function)(argument).jaxpr
    reached = set(map(id, program.invars))
    for step in program.eqns:
        if reached.intersection(map(id, step.invars)):
            reached.update(map(id, step.outvars))
    return id(program.outvars[0]) in reached
