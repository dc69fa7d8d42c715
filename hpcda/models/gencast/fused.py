"""The tiled attention as Pallas kernels for NVIDIA GPUs, which never store its weights.

A program owns some rows of a tile, for one head, and gathers the nodes that they see, 32 at a
time. The backward pass computes the weights again from each row's log-sum. Seeing is mutual, so a
row's gradient as a key is a sum over those same nodes: nothing is scattered. On a CPU, Pallas
interprets the kernels, which is slow.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import triton

from hpcda.models.gencast.settings import Precision
from hpcda.models.gencast.tiles import Tiles

_STEP = 32  # nodes gathered at a time: the bits of one word of the mask
_BLOCK_BYTES = 2**15  # of a program's own rows of one operand, so that it fits in shared memory
_MIN_SIDE = 16  # of a product in Triton
_HIDDEN = -1e30
_LOG2_E = math.log2(math.e)
# float16 has the 10 bits of TF32's mantissa, in half the bytes. `_narrow` makes up for its range.
_TYPES = {"float32": jnp.float32, "tensorfloat32": jnp.float16, "bfloat16": jnp.bfloat16}
_LARGEST = 2.0**14  # of a float16 operand
_TINY = 1e-30


class Sight(NamedTuple):
    """Row `r` of a tile sees `nodes[tile, step, b]` if `words[tile, step, r]` has bit `b` set."""

    nodes: Array
    words: Array

    @classmethod
    def of(cls, tiles: Tiles) -> "Sight":
        """The tiles' padding sees nothing here, since nothing sees it."""
        size, width = jnp.shape(tiles.mask)[2:]
        extra = (0, -width % _STEP)
        nodes = jnp.pad(jnp.reshape(tiles.keys, (-1, width)), ((0, 0), extra))
        mask = jnp.pad(jnp.reshape(tiles.mask, (-1, width)), ((0, 0), extra))
        mask &= jnp.arange(len(mask))[:, None] <= nodes.max()
        bits = mask.reshape(len(nodes), size, -1, _STEP).astype(jnp.int32)
        words = jnp.sum(bits << jnp.arange(_STEP, dtype=jnp.int32), axis=-1, dtype=jnp.int32)
        return cls(nodes.reshape(len(nodes), -1, _STEP), words.swapaxes(1, 2))


@partial(jax.custom_vjp, nondiff_argnums=(4, 5))
def attend_fused(
    q: Array, k: Array, v: Array, sight: Sight, heads: int, precision: Precision
) -> Array:
    """As `attend`, but the padding's result is 0."""
    return _forward(q, k, v, sight, heads, precision)[0]


def _forward(
    q: Array, k: Array, v: Array, sight: Sight, heads: int, precision: Precision
) -> tuple[Array, tuple]:
    size = q.shape[1] // heads
    (q, q_unit), (k, k_unit), (v, v_unit) = (_narrow(x, heads, precision) for x in (q, k, v))
    units = q_unit * size**-0.5, k_unit, v_unit
    factors = _LOG2_E * units[0] * k_unit, v_unit
    out, log_sum = _launch(_output, heads, sight, factors, [q], [k, v], ranks=(2, 1))
    out = _trim(out, heads, size)
    return out, (q, k, v, units, sight, out, log_sum)


def _backward(heads: int, precision: Precision, kept: tuple, d_out: Array) -> tuple:
    q, k, v, (q_unit, k_unit, v_unit), sight, out, log_sum = kept
    size = out.shape[1] // heads
    d_out, d_unit = _narrow(d_out, heads, precision)
    # From the rounded cotangent, so that a row's gradients of the logits still sum to 0.
    along_out = _trim(d_out, heads, size) * (out / v_unit)
    mean = along_out.reshape(-1, heads, size).sum(axis=-1).T.ravel()
    to_logit, logit_unit = _LOG2_E * q_unit * k_unit, d_unit * v_unit
    queries, keys = [q, d_out, log_sum, mean], [k, v]

    factors: tuple = (to_logit, logit_unit * k_unit * size**-0.5)
    (d_q,) = _launch(_query_gradient, heads, sight, factors, queries, keys, ranks=(2,))
    factors = (to_logit, logit_unit * q_unit, d_unit)
    d_k, d_v = _launch(_key_gradients, heads, sight, factors, keys, queries, ranks=(2, 2))
    return *(_trim(x, heads, size) for x in (d_q, d_k, d_v)), None


attend_fused.defvjp(_forward, _backward)


def _narrow(x: Array, heads: int, precision: Precision) -> tuple[Array, Array]:
    """`x / unit` in the products' type, with each head padded to a power of two, and `unit`."""
    unit = jnp.ones((), jnp.float32)
    if _TYPES[precision] == jnp.float16:
        unit = jnp.maximum(jnp.abs(x).max() / _LARGEST, _TINY)
    by_head = (x / unit).astype(_TYPES[precision]).reshape(len(x), heads, -1)
    size = by_head.shape[-1]
    extra = max(pl.next_power_of_2(size), _MIN_SIDE) - size
    return jnp.pad(by_head, ((0, 0), (0, 0), (0, extra))).reshape(len(x), -1), unit


def _trim(x: Array, heads: int, size: int) -> Array:
    return x.reshape(len(x), heads, -1)[..., :size].reshape(len(x), -1)


def _output(sweep: Callable[..., Any], factors: list[Array], q: Array) -> tuple[Array, Array]:
    to_logit, v_unit = factors

    def add(sums: tuple, seen: Array, k: Array, v: Array) -> tuple:
        out, total, peak = sums
        logits = jnp.where(seen, to_logit * _pairs(q, k), _HIDDEN)
        new_peak = jnp.maximum(peak, logits.max(axis=1))
        weights, fade = jnp.exp2(logits - new_peak[:, None]), jnp.exp2(peak - new_peak)
        return fade[:, None] * out + _mix(weights, v), fade * total + weights.sum(axis=1), new_peak

    # The first peak is above the hidden logits, so that they weigh 0 before a row has seen a key.
    zeros = jnp.zeros(len(q), jnp.float32)
    out, total, peak = sweep(add, (jnp.zeros(q.shape, jnp.float32), zeros, zeros + _HIDDEN / 2))
    total = jnp.where(total == 0, 1, total)
    return out * (v_unit / total)[:, None], peak + jnp.log2(total)


def _query_gradient(
    sweep: Callable[..., Any],
    factors: list[Array],
    q: Array,
    d_out: Array,
    log_sum: Array,
    mean: Array,
) -> tuple[Array]:
    to_logit, unit = factors

    def add(d_q: tuple, seen: Array, k: Array, v: Array) -> tuple:
        weights = jnp.exp2(jnp.where(seen, to_logit * _pairs(q, k) - log_sum[:, None], _HIDDEN))
        return _add_scaled(d_q, weights * (_pairs(d_out, v) - mean[:, None]), k)

    d_q, peak = sweep(add, _no_sum(q))
    return (d_q * (unit * peak)[:, None],)


def _key_gradients(
    sweep: Callable[..., Any], factors: list[Array], k: Array, v: Array
) -> tuple[Array, Array]:
    to_logit, k_unit, v_unit = factors

    def add(sums: tuple, seen: Array, q: Array, d_out: Array, log_sum: Array, mean: Array) -> tuple:
        weights = jnp.exp2(jnp.where(seen, to_logit * _pairs(k, q) - log_sum[None], _HIDDEN))
        d_logits = weights * (_pairs(v, d_out) - mean[None])
        return _add_scaled(sums[0], d_logits, q), sums[1] + _mix(weights, d_out)

    (d_k, peak), d_v = sweep(add, (_no_sum(k), jnp.zeros(k.shape, jnp.float32)))
    return d_k * (k_unit * peak)[:, None], v_unit * d_v


def _no_sum(own: Array) -> tuple[Array, Array]:
    return jnp.zeros(own.shape, jnp.float32), jnp.full(len(own), _TINY, jnp.float32)


def _add_scaled(sums: tuple, d_logits: Array, gathered: Array) -> tuple[Array, Array]:
    """Each row's sum, in units of its largest `d_logits` so far, and that unit.

    With one unit for all, float16 would lose the rows that are far from a large cotangent.
    """
    total, peak = sums
    new_peak = jnp.maximum(peak, jnp.abs(d_logits).max(axis=1))
    scale = 1 / new_peak
    return (peak * scale)[:, None] * total + _mix(scale[:, None] * d_logits, gathered), new_peak


def _pairs(own: Array, gathered: Array) -> Array:
    return _dot(own, gathered, axis=1)


def _mix(weights: Array, gathered: Array) -> Array:
    return _dot(weights.astype(gathered.dtype), gathered, axis=0)


def _dot(a: Array, b: Array, axis: int) -> Array:
    passes = lax.Precision.HIGHEST if a.dtype == jnp.float32 else lax.Precision.DEFAULT
    return lax.dot_general(a, b, (((1,), (axis,)), ((), ())), passes, jnp.float32)


def _launch(
    program: Callable[..., tuple[Array, ...]],
    heads: int,
    sight: Sight,
    factors: Sequence[Any],
    own: list[Array],
    gathered: list[Array],
    ranks: tuple[int, ...],
) -> list[Array]:
    """`program(sweep, factors, *own rows)` for each block of rows and each head.

    `sweep(add, sums)` folds `add(sums, seen, *gathered rows)` over all that the tile sees.
    `ranks` are the results'. An array of rank 2 is `(nodes, heads * size)`. One of rank 1 has a
    number for each node, head after head.
    """
    count, size = len(own[0]), own[0].shape[1] // heads
    _, steps, tile = sight.words.shape
    rows = min(tile, max(_BLOCK_BYTES // (size * own[0].dtype.itemsize), _MIN_SIDE))
    blocks = tile // rows

    def kernel(nodes: Any, words: Any, scalars: Any, *refs: Any) -> None:
        inputs = len(own) + len(gathered)
        bit = lax.broadcasted_iota(jnp.int32, (rows, _STEP), 1)

        def sweep(add: Callable[..., Any], sums: Any) -> Any:
            def one_step(step: Array, sums: Any) -> Any:
                seen, chosen = (words[step, :][:, None] >> bit) & 1 == 1, nodes[step, :]
                return add(sums, seen, *(ref[chosen] for ref in refs[len(own) : inputs]))

            return lax.fori_loop(0, steps, one_step, sums)

        numbers = [scalars[index] for index in range(len(factors))]
        results = program(sweep, numbers, *(ref[...] for ref in refs[: len(own)]))
        for ref, result in zip(refs[inputs:], results, strict=True):
            ref[...] = result

    shapes = {2: (count, heads * size), 1: (heads * count,)}
    own_rows = {
        2: pl.BlockSpec((rows, size), lambda block, head: (block, head)),
        1: pl.BlockSpec((rows,), lambda block, head: (head * (count // rows) + block,)),
    }
    all_rows = {
        2: pl.BlockSpec((count, size), lambda _, head: (0, head)),
        1: pl.BlockSpec((count,), lambda _, head: (head,)),
    }
    call = partial(
        pl.pallas_call,
        kernel,
        [jax.ShapeDtypeStruct(shapes[rank], jnp.float32) for rank in ranks],
        grid=(count // rows, heads),
        in_specs=[
            pl.BlockSpec((None, steps, _STEP), lambda block, _: (block // blocks, 0, 0)),
            pl.BlockSpec(
                (None, steps, rows), lambda block, _: (block // blocks, 0, block % blocks)
            ),
            pl.BlockSpec((len(factors),), lambda *_: (0,)),
            *(own_rows[x.ndim] for x in own),
            *(all_rows[x.ndim] for x in gathered),
        ],
        out_specs=[own_rows[rank] for rank in ranks],
        name=f"attention{program.__name__}",
    )
    tuning = triton.CompilerParams(num_warps=8 if rows * size >= 2**13 else 4, num_stages=2)
    return lax.platform_dependent(
        *(*sight, jnp.array(factors, jnp.float32), *own, *gathered),
        cuda=call(compiler_params=tuning),
        default=call(interpret=True),
    )
