"""GenCast's training objective, and one step of its optimiser."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from hpcda.data.layout import Layout
from hpcda.models.gencast.checkpoint import TRAINING_NOISE
from hpcda.models.gencast.model import GenCast
from hpcda.models.gencast.network import Weights


def loss_weights(layout: Layout) -> np.ndarray:
    """By cell area, by level in proportion to pressure, and by variable; they sum to 1."""
    by_channel = [
        level / sum(layout.levels) if level else 1.0 if name == "2m_temperature" else 0.1
        for name, level in layout.channels
    ]
    weights = np.broadcast_to(layout.grid.area_weights()[:, None, None] * by_channel, layout.shape)
    return (weights / weights.sum()).astype(np.float32)


def denoising_loss(key: Array, model: GenCast, frames: Array, time: Array, u: Array) -> Array:
    """The weighted squared error of `D` on three frames, at the noise levels' quantile `u`."""
    rho = TRAINING_NOISE["rho"]
    low, high = (TRAINING_NOISE[end] ** (1 / rho) for end in ("min", "max"))
    sigma = (low + u * (high - low)) ** rho
    particle, target = frames[:2], frames[2]
    clean = model.scaling.to_z(particle, target)
    denoised = model.denoiser(particle, time)(clean + sigma * model.noise(key), sigma)
    error = jnp.where(jnp.isnan(target), 0, denoised - clean)
    return (sigma**2 + 1) / sigma**2 * jnp.sum(loss_weights(model.layout) * error**2)


@lru_cache(maxsize=1)  # `training_step` is compiled for each object
def optimiser(steps: int, rate: float, weight_decay: float) -> optax.GradientTransformation:
    """Muon, which small networks need far fewer steps of than of Adam."""
    warm_up = max(steps // 50, 1)
    schedule = optax.join_schedules(
        [
            optax.linear_schedule(rate / warm_up, rate, warm_up),
            optax.linear_schedule(rate, 0, max(steps - warm_up, 1)),
        ],
        [warm_up],
    )
    muon = optax.contrib.muon(schedule, weight_decay=weight_decay, consistent_rms=0.2)
    return optax.chain(optax.clip_by_global_norm(1.0), muon)


@partial(jax.jit, static_argnums=0)
def training_step(
    optimiser: optax.GradientTransformation,
    key: Array,
    model: GenCast,
    state: Any,
    examples: Array,
    times: Array,
) -> tuple[GenCast, Any, Array]:
    """One update on `examples (batch, 3, lat, lon, channel)`, whose last frames are at `times`."""
    count = len(examples)
    level_key, noise_key = jax.random.split(key)
    # One level from each of `count` equal strata: still uniform, with a steadier gradient.
    quantiles = (jnp.arange(count) + jax.random.uniform(level_key, (count,))) / count

    def mean_loss(weights: Weights) -> Array:
        losses = jax.vmap(denoising_loss, (0, None, 0, 0, 0))
        keys = jax.random.split(noise_key, count)
        return losses(keys, model.with_weights(weights), examples, times, quantiles).mean()

    loss, gradients = jax.value_and_grad(mean_loss)(model.weights)
    updates, state = optimiser.update(gradients, state, model.weights)
    return replace(model, weights=optax.apply_updates(model.weights, updates)), state, loss
