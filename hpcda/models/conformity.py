"""Whether a user's model keeps to the protocol, and if not, what is wrong."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import keystr

from hpcda.diffusion.precision import full_precision
from hpcda.errors import InputError, UserCodeError
from hpcda.importing import brief
from hpcda.models.description import Description
from hpcda.models.factory import load_model
from hpcda.models.forecaster import Forecaster
from hpcda.models.plugin import Plugin
from hpcda.models.protocol import Model

METHODS = ("denoiser", "noise", "noise_covariance", "state")
LOW, HIGH = 0.002, 80.0  # the noise levels that a denoiser is tried at
DRAWS = 1000
MAX_CONSTANT_BYTES = 2**24

_TIME = np.int32(15_778_800)  # in the year 2000
_USE_JAX = "Use jax.numpy, and make sizes and other Python numbers static fields of the model."


@full_precision()
def check_model(
    plugin: Plugin | Forecaster | str, options: Mapping[str, Any] | None = None
) -> None:
    """Raise an InputError that lists what is wrong with a model, if anything is.

    `plugin` is a model, or a name as in `model.factory`, which gets the `options`. This calls it
    a few times, on a particle from `start` or else on a random one.
    """
    if isinstance(plugin, str):
        plugin = load_model(plugin, options or {})
    if isinstance(plugin, Forecaster):
        _refuse(list(_forecaster_problems(plugin)))
    elif isinstance(plugin, Plugin):
        check_shapes(plugin)
        check_gradient(plugin)
        _refuse([*_noise_problems(plugin.model), *_value_problems(plugin)])
    else:
        raise InputError(
            "Give check_model an hpcda.Plugin(model, grid, variables), an "
            "hpcda.Forecaster(advance, grid, variables), or its factory."
        )


def check_shapes(plugin: Plugin) -> None:
    """The part of `check_model` that only traces, as a campaign does before it starts."""
    _refuse(list(_object_problems(plugin.model)))
    _refuse(list(_shape_problems(plugin)))


def check_gradient(plugin: Plugin) -> None:
    """That guidance can be traced."""
    particle = jax.ShapeDtypeStruct((2, *plugin.layout.shape), np.float32)
    z = jax.eval_shape(lambda model: model.noise(jax.random.key(0)), plugin.model)
    try:
        jax.eval_shape(_as_guidance_does, plugin.model, particle, _TIME, z, np.float32(1))
    except Exception as error:
        problem = f"Guidance cannot differentiate the denoiser and the state by z: {brief(error)}."
        _refuse([f'{problem} Avoid while loops and callbacks, or set filter.method = "letkf".'])


def can_be_guided(plugin: Plugin, particle: np.ndarray) -> bool:
    """Whether the state changes with `z` at all."""

    @jax.jit
    def changes(model: Model, particle: Array) -> Array:
        z = model.noise(jax.random.key(0))
        return jnp.nan_to_num(jax.jvp(lambda z: model.state(particle, z), (z,), (z,))[1]).any()

    return bool(changes(plugin.model, particle))


def _refuse(problems: list[str]) -> None:
    if problems:
        raise InputError("\n  ".join(["The model does not keep to the protocol:", *problems]))


def _trial_particle(model: Description, key: Array) -> tuple[np.ndarray, np.ndarray]:
    """From `start`, or else at random; and random anomalies of the climate's size."""
    draws = np.asarray(jax.random.normal(key, (2, *model.layout.shape)))
    anomalies = model.by_channel(model.stddev) * draws
    if model.start:
        return model.starting_particle(key), anomalies
    return np.nan_to_num(model.by_channel(model.mean)) + anomalies, anomalies


def _forecaster_problems(model: Forecaster) -> Iterator[str]:
    """A member's result must not depend on its batch, or ranks and restarts would change it."""
    first, second = (_trial_particle(model, jax.random.key(n))[0] for n in (1, 2))
    time = np.datetime64(int(_TIME), "m")
    try:
        together = model.next_states([first, second], time, [1, 2])
        again = model.next_states([first, second], time, [1, 2])
        alone = model.next_states([second], time, [2])
    except UserCodeError as error:
        yield str(error).partition(" Mend it")[0]
        return
    whole = [name not in model.masked for name, _ in model.layout.channels]
    if not np.isfinite(together[..., whole]).all():
        yield "advance returns values that are not finite. List variables with gaps in `masked`."
        return
    # A GPU sums in no fixed order, so a hundredth of the step's change is let pass.
    rounding = 0.01 * np.nan_to_num(together[1] - second[1]).std(axis=(0, 1))
    rounding += 1e-6 * np.abs(np.nan_to_num(together[1])).max(axis=(0, 1))
    if (np.abs(again - together) > rounding).any():
        yield "advance gives two results for one call. Draw each member's noise from its seed."
    elif (np.abs(alone[0] - together[1]) > rounding).any():
        yield (
            "A member's state depends on the others of its batch. Advance each by itself, with "
            "noise from its own seed."
        )


def _object_problems(model: Any) -> Iterator[str]:
    if not any(hasattr(model, name) for name in METHODS):
        yield "If it is no diffusion model, return hpcda.Forecaster(advance, grid, variables)."
    for name in METHODS:
        if not callable(getattr(model, name, None)):
            yield f"It has no method {name}. It needs {', '.join(METHODS)}."
    for path, leaf in jax.tree.leaves_with_path(model):
        if not path:
            yield (
                "It is not a JAX pytree. Make it a NamedTuple, or a dataclass under "
                "jax.tree_util.register_dataclass."
            )
        elif not isinstance(leaf, np.ndarray | np.generic | Array | int | float):
            yield (
                f"Its part {keystr(path)} is a {type(leaf).__name__}, not an array. "
                'Declare it with dataclasses.field(metadata={"static": True}).'
            )


def _shape_problems(plugin: Plugin) -> Iterator[str]:
    state = jax.ShapeDtypeStruct(plugin.layout.shape, np.float32)
    particle = jax.ShapeDtypeStruct((2, *state.shape), np.float32)
    sigma = np.float32(1)

    def trace(function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return jax.eval_shape(function, plugin.model, *arguments)
        except Exception as error:
            return error

    def problems(call: str, result: Any, like: Any) -> Iterator[str]:
        if isinstance(result, Exception):
            yield f"{call} failed: {brief(result)}. {_USE_JAX}"
        elif not isinstance(result, jax.ShapeDtypeStruct):
            yield f"{call} returns a {type(result).__name__}. Return one array."
        elif (result.shape, result.dtype) != (like.shape, np.float32):
            yield f"{call} returns {result.dtype} {result.shape}. Return float32 {like.shape}."

    z = trace(lambda model: model.noise(jax.random.key(0)))
    if found := list(problems("noise(key)", z, z)):
        yield from found
        return
    calls = {
        "noise_covariance(field)": (trace(lambda model, z: model.noise_covariance(z), z), z),
        "denoiser(particle, time)(z, sigma)": (trace(_denoise, particle, _TIME, z, sigma), z),
        "state(particle, z)": (trace(lambda model, *rest: model.state(*rest), particle, z), state),
    }
    for call, pair in calls.items():
        yield from problems(call, *pair)


def _denoise(model: Model, particle: Array, time: Any, z: Array, sigma: Any) -> Array:
    return model.denoiser(particle, time)(z, sigma)


def _as_guidance_does(model: Model, particle: Array, time: Any, z: Array, sigma: Any) -> Array:
    def gradient(z: Array) -> Array:
        denoised, pull_back = jax.vjp(lambda z: _denoise(model, particle, time, z, sigma), z)
        state, tangent = jax.linearize(lambda z: model.state(particle, z), denoised)
        return pull_back(jax.linear_transpose(tangent, denoised)(jnp.ones_like(state))[0])[0]

    return jax.vmap(gradient)(z[None])


def _noise_problems(model: Model) -> Iterator[str]:
    """Along a direction `v`, `v · ε` has the mean 0 and the variance `vᵀ Σ v`."""

    @jax.jit
    def project(model: Model) -> tuple[Array, Array]:
        keys = jax.random.split(jax.random.key(0), DRAWS + 2)
        own = model.noise(keys[0])  # it lies where Σ is large, and so shows a correlation
        directions = jnp.stack([own, jax.random.normal(keys[1], own.shape), jnp.ones_like(own)])
        rows = directions.reshape(3, -1)
        products = jax.vmap(model.noise_covariance)(directions).reshape(3, -1)
        draws = jax.lax.map(lambda key: rows @ model.noise(key).ravel(), keys[2:])
        return draws, jnp.sum(rows * products, axis=1)

    draws, stated = map(np.asarray, project(model))
    variance, rounding = draws.var(axis=0), 1e-6 * np.abs(stated).max()
    if not np.isfinite(draws).all() or not np.ptp(draws, axis=0).any():
        yield "noise(key) is not finite, or is the same for every key. Draw it from the key."
    elif (draws.mean(axis=0) ** 2 > 25 * variance / DRAWS + rounding).any():
        yield "noise(key) does not have the mean 0. Use jax.random.normal."
    elif not (close := np.isclose(variance, stated, rtol=0.25, atol=rounding)).all():
        yield (
            f"noise_covariance gives the variance {stated[~close][0]:.3g} along a direction in "
            f"which {DRAWS} draws of noise(key) have {variance[~close][0]:.3g}. Make them agree."
        )


def _value_problems(plugin: Plugin) -> Iterator[str]:
    model, layout, key = plugin.model, plugin.layout, jax.random.key(1)
    stddev = plugin.by_channel(plugin.stddev)
    particle, anomalies = _trial_particle(plugin, key)

    @jax.jit
    def attempt(model: Model, particle: Array, sigma: Array) -> tuple[Array, ...]:
        noise = model.noise(key)
        noisy = jnp.maximum(sigma, 1) * noise
        z = _denoise(model, particle, _TIME, noisy, sigma)
        gradient = _as_guidance_does(model, particle, _TIME, noisy, sigma)
        return noisy, z, model.state(particle, z), gradient

    def run(particle: np.ndarray, sigma: float) -> list[np.ndarray]:
        return [np.asarray(result) for result in attempt(model, particle, np.float32(sigma))]

    low, middle, high = (run(particle, sigma) for sigma in (LOW, 1, HIGH))
    whole = [name not in plugin.masked for name, _ in layout.channels]
    for sigma, (_, z, state, _) in {LOW: low, 1: middle, HIGH: high}.items():
        if not (np.isfinite(z).all() and np.isfinite(state[..., whole]).all()):
            yield f"At sigma = {sigma:g}, the denoiser or the state that follows is not finite."
            return
    adapt = "If the network predicts the noise or a velocity, wrap it in hpcda's adapter for that."
    if (change := _norm(low[1] - low[0]) / _norm(low[0])) > 0.2:
        yield f"At sigma = {LOW:g}, the denoiser changes its input by {change:.0%}. {adapt}"
    if (kept := _norm(high[1]) / _norm(high[0])) > 0.5:
        yield (
            f"At sigma = {HIGH:g}, the denoiser's output is {kept:.0%} the size of pure noise. "
            f"Scale z to a deviation of about 1. {adapt}"
        )
    if not (np.isfinite(middle[3]).all() and middle[3].any()):
        yield "The state's gradient through the denoiser is zero or not finite, so nothing guides."
    if plugin.frames == 1:
        other = run(np.stack([particle[0] + anomalies[1], particle[1]]), 1)
        if not np.allclose(other[2], middle[2], rtol=0, atol=1e-5 * stddev, equal_nan=True):
            yield "The model reads the older state of a particle. Give the Plugin frames=2."
    constants = attempt.trace(model, particle, np.float32(1)).jaxpr.consts
    if (
        size := sum(np.asarray(constant).nbytes for constant in constants if constant is not key)
    ) > (MAX_CONSTANT_BYTES):
        yield (
            f"{size / 2**20:.0f} MiB of arrays are compiled in as constants. "
            "Make the weights fields of the model, not globals or closures."
        )


def _norm(values: np.ndarray) -> float:
    return float(np.linalg.norm(values.ravel()))
