"""Checkpoints with random weights: the cost and the plumbing of GenCast, without its skill."""

import jax
import numpy as np

from hpcda.models.gencast.checkpoint import Checkpoint
from hpcda.models.gencast.network import Blueprint
from hpcda.models.gencast.scaling import Channels
from hpcda.models.gencast.settings import Architecture, Compute


def random_checkpoint(architecture: Architecture, channels: Channels, seed: int = 0) -> Checkpoint:
    """Every weight is drawn, also those that training starts at zero, so that every path counts."""
    generator = np.random.default_rng(seed)

    def draw(weight: jax.ShapeDtypeStruct) -> np.ndarray:
        deviation = 0.5 / weight.shape[0] ** 0.5 if weight.ndim == 2 else 0.1
        return deviation * generator.standard_normal(weight.shape, np.float32)

    blueprint = Blueprint(architecture, *channels.features(), Compute())
    weights = jax.tree.map(draw, jax.eval_shape(blueprint.initialise, jax.random.key(0)))
    return Checkpoint(weights, architecture, channels.task, "Random weights, with no skill.", "CC0")
