"""GenCast as a model for the filter."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcda.data.layout import Layout
from hpcda.errors import InputError
from hpcda.models.gencast.checkpoint import Checkpoint
from hpcda.models.gencast.graphs import Graphs, build_graphs
from hpcda.models.gencast.network import Blueprint, Embeddings, Network, Weights
from hpcda.models.gencast.noise import SphericalNoise
from hpcda.models.gencast.scaling import Scaling
from hpcda.models.gencast.settings import Compute


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GenCast:
    """A checkpoint on a grid. States and `z` are `(lat, lon, channel)`."""

    blueprint: Blueprint = field(metadata={"static": True})
    weights: Weights
    graphs: Graphs
    scaling: Scaling
    harmonics: SphericalNoise
    embeddings: Embeddings
    support: Any = None

    @classmethod
    def build(
        cls,
        checkpoint: Checkpoint,
        scaling: Scaling,
        compute: Compute = Compute(),  # noqa: B008 (frozen)
        graphs: Graphs | None = None,
    ) -> Self:
        """Check the weights, and build the graphs and the noise for the scaling's grid."""
        grid = scaling.layout.globe
        blueprint = Blueprint(checkpoint.architecture, *scaling.channels.features(), compute)
        check_weights(checkpoint, blueprint)
        graphs = graphs or build_graphs(grid, checkpoint.architecture)
        embeddings = _embed_graphs(blueprint, checkpoint.weights, graphs)
        harmonics = SphericalNoise.on(grid)
        return cls(blueprint, checkpoint.weights, graphs, scaling, harmonics, embeddings)

    @property
    def layout(self) -> Layout:
        return self.scaling.channels.state

    def with_weights(self, weights: Weights) -> Self:
        """The model with other weights of the same shapes."""
        embeddings = _embed_graphs(self.blueprint, weights, self.graphs)
        return replace(self, weights=weights, embeddings=embeddings)

    def focus(self, support: Array | np.ndarray | None) -> Self:
        """The model whose denoiser is differentiable only at these distinct grid nodes."""
        return replace(self, support=support)

    def denoiser(self, particle: Array, time: Array) -> Callable[[Array, Array], Array]:
        """`D(z_σ, σ) = z_σ / (σ² + 1) + F σ / sqrt(σ² + 1)`."""
        nodes = self.layout.grid.size
        known = [self.scaling.inputs(particle, time), self.scaling.forcings(time)]
        known_by_node = jnp.concatenate(known, axis=-1).reshape(nodes, -1)
        context = self._run(Network.embed_context, known_by_node, self.graphs)

        def denoise(z: Array, sigma: Array) -> Array:
            c_in = jax.lax.rsqrt(sigma**2 + 1)
            noisy = c_in * z.reshape(nodes, -1)
            arguments = noisy, sigma, context, self.graphs, self.embeddings, self.support
            prediction = self._run(Network.predict, *arguments)
            return (c_in * (noisy + sigma * prediction)).reshape(z.shape)

        return denoise

    def noise(self, key: Array) -> Array:
        return self.harmonics.draw(key, len(self.layout.channels))

    def noise_covariance(self, field: Array) -> Array:
        return self.harmonics.covariance(field)

    def state(self, particle: Array, z: Array) -> Array:
        return self.scaling.to_state(particle, z)

    def _run(self, method: Callable[..., Array], *arguments: Any) -> Array:
        return self.blueprint.run(self.weights, method, *arguments)


def check_weights(checkpoint: Checkpoint, blueprint: Blueprint) -> None:
    """Refuse weights that are missing, misshapen or not finite."""
    for module, expected in jax.eval_shape(blueprint.initialise, jax.random.key(0)).items():
        for name, wanted in expected.items():
            found = checkpoint.weights.get(module, {}).get(name)
            if found is None:
                cause = "is missing"
            elif found.shape != wanted.shape:
                cause = f"is {found.shape}, but its variables and settings need {wanted.shape}"
            elif not np.isfinite(found).all():
                cause = "is not finite"
            else:
                continue
            raise InputError(
                f"In {checkpoint.source}, {module}:{name} {cause}. "
                "Use an unchanged checkpoint, with the statistics that came with it."
            )


@jax.jit(static_argnums=0)
def _embed_graphs(blueprint: Blueprint, weights: Weights, graphs: Graphs) -> Embeddings:
    return blueprint.run(weights, Network.embed_graphs, graphs)
