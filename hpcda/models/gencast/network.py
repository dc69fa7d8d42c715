"""GenCast's network `F`, in three stages by how often their inputs change.

`embed_graphs` runs once for a model, `embed_context` once for a sample, and `predict` at every
noise level. An MLP of concatenated node features projects them on the nodes, then gathers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import haiku as hk
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hpcda.models.gencast.attention import Attend, attention_over
from hpcda.models.gencast.graphs import Edges, Graphs
from hpcda.models.gencast.layers import (
    MLP,
    Linear,
    Norm,
    centre,
    gelu,
    product,
    standard_scale,
    standardise,
)
from hpcda.models.gencast.settings import Architecture, Compute
from hpcda.models.gencast.tiles import Tiles

Weights = dict[str, dict[str, Any]]
Result = TypeVar("Result")

_DECODED_AT_A_TIME = 8192  # grid nodes: bounds the decoder's memory on any grid
_EDGES_AT_A_TIME = 2**17  # does so for the encoder's messages; at 1° there are fewer
_MAX_CODED = 2**28  # numbers in the codes of one graph's edges: 1 GiB


class Embeddings(NamedTuple):
    """The standardised codes of the mesh's nodes and of both graphs' edges.

    At 0.25° the edges' would take 9 GiB. So a large graph has only the scale that standardises
    each code, and lacks the last axis.
    """

    mesh: Array
    to_mesh: Array
    to_grid: Array


@dataclass(frozen=True)
class Blueprint:
    """A network without its weights.

    `channels` counts a grid node's features, positions included; those in `noisy` hold `z_σ`.
    """

    architecture: Architecture
    channels: int
    noisy: tuple[int, ...]
    compute: Compute

    def initialise(self, key: Array) -> Weights:
        """Fresh weights for training, with which `F = 0`."""

        def declare() -> None:
            network = Network(self)
            # No output uses this update, but official checkpoints hold it.
            network.stage("mesh2grid", "processor_nodes_0_mesh_nodes", self.architecture.width)

        return dict(hk.transform(declare).init(key))

    def run(self, weights: Weights, method: Callable[..., Result], *arguments: Any) -> Result:
        """Call a method of `Network` with these weights."""
        return hk.transform(lambda: method(Network(self), *arguments)).apply(weights, None)


class Stage(NamedTuple):
    """An MLP and the Norm that follows it."""

    mlp: MLP
    norm: Norm

    def finish(self, first_layer: Array, code: Array) -> Array:
        return self.norm(self.mlp.finish(first_layer), code)

    def part(self, x: Array, index: int) -> Array:
        """The first layer's term for the `index`-th of its concatenated inputs, with no bias."""
        return self.mlp.first.times(x, self.rows(index))

    def rows(self, index: int) -> Array:
        width = self.mlp.first.w.shape[1]
        return self.mlp.first.w[index * width : (index + 1) * width]

    def update(self, nodes: Array, messages: Array, code: Array) -> Array:
        """`nodes + Norm(MLP([nodes, messages]))`."""
        first_layer = self.part(nodes, 0) + self.part(messages, 1) + self.mlp.first.b
        return nodes + self.finish(first_layer, code)

    def embed_edges(self, features: Array) -> Array:
        if features[..., 0].size * self.mlp.first.w.shape[1] <= _MAX_CODED:
            return standardise(self.mlp(features))
        return lax.map(
            lambda edge: standard_scale(self.mlp(edge))[..., 0],
            features,
            batch_size=_DECODED_AT_A_TIME,
        )

    def edge_term(self, edges: "Stage", features: Array, embedding: Array, code: Array) -> Array:
        """The first layer's bias, and its term for the codes that `edges` embedded."""
        first = self.mlp.first
        w, bias = edges.norm.fold(code, first, self.rows(0))
        if embedding.ndim == features.ndim:
            return first.times(embedding, w) + bias
        # Given its scale, a code is linear in its last hidden layer, so one product still does.
        hidden, last = edges.mlp.up_to_last(features)
        w, b = (
            product("...i,io->...o", centre(x), w, "float32") for x in (last.w, jnp.asarray(last.b))
        )
        return embedding[..., None] * (first.times(hidden, w) + b) + bias


class Block:
    """One transformer block on the mesh."""

    def __init__(self, index: int, architecture: Architecture, compute: Compute) -> None:
        name = f"block_{index:02d}"
        path = f"mesh_transformer/~/transformer/{name}"
        width, hidden = architecture.width, architecture.feed_forward
        precision = compute.precision
        self.norms = [
            Norm(f"{path}/{name}_norm_conditioning{suffix}", architecture.noise_sizes[-1], width)
            for suffix in ("", "_1")
        ]
        self.projections = [
            Linear(f"{path}/mha_proj_{role}", width, width, precision, bias=False) for role in "qkv"
        ]
        self.merge = Linear(f"{path}/mha_final", width, width, precision, gain=0.0)
        self.up = Linear(f"{path}/ffw_up", width, hidden, precision)
        self.down = Linear(f"{path}/ffw_down", hidden, width, precision, gain=0.0)

    def __call__(self, mesh: Array, code: Array, attend: Attend) -> Array:
        normed = self.norms[0](mesh, code)
        q, k, v = (project(normed) for project in self.projections)
        mesh += self.merge(attend(q, k, v))
        return mesh + self.down(gelu(self.up(self.norms[1](mesh, code))))


class Network:
    """The encoder, processor and decoder. Grid arrays are `(grid nodes, channels)`."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.architecture = sizes = blueprint.architecture
        self.compute = blueprint.compute
        self.noisy = np.array(blueprint.noisy)
        self.known = np.setdiff1d(np.arange(blueprint.channels), self.noisy)
        width = sizes.width

        code_sizes = (2 * sizes.noise_frequencies, *sizes.noise_sizes)
        self.noise_mlp = MLP("fourier_features_mlp/~/mlp", code_sizes, "float32", gelu)

        self.grid_nodes = self.stage("grid2mesh", "encoder_nodes_grid_nodes", blueprint.channels)
        self.mesh_nodes = self.stage("grid2mesh", "encoder_nodes_mesh_nodes", blueprint.channels)
        self.edges_in = self.stage("grid2mesh", "encoder_edges_grid2mesh", 4)
        self.messages_in = self.stage("grid2mesh", "processor_edges_0_grid2mesh", 3 * width)
        self.mesh_update = self.stage("grid2mesh", "processor_nodes_0_mesh_nodes", 2 * width)
        self.grid_skip = self.stage("grid2mesh", "processor_nodes_0_grid_nodes", width)

        self.blocks = [Block(index, sizes, self.compute) for index in range(sizes.blocks)]
        final = "mesh_transformer/~/transformer/transformer_final_norm_conditioning"
        self.final_norm = Norm(final, sizes.noise_sizes[-1], width)

        self.edges_out = self.stage("mesh2grid", "encoder_edges_mesh2grid", 4)
        self.messages_out = self.stage("mesh2grid", "processor_edges_0_mesh2grid", 3 * width)
        self.grid_update = self.stage("mesh2grid", "processor_nodes_0_grid_nodes", 2 * width)
        self.output = MLP(
            "mesh2grid_gnn/~_networks_builder/decoder_nodes_grid_nodes_mlp",
            (width, *[width] * sizes.hidden_layers, len(self.noisy)),
            self.compute.precision,
            last_gain=0.0,
        )

    def stage(self, graph: str, name: str, inputs: int) -> Stage:
        sizes = self.architecture
        path = f"{graph}_gnn/~_networks_builder/{name}"
        layers = (inputs, *[sizes.width] * (sizes.hidden_layers + 1))
        return Stage(
            MLP(f"{path}_mlp", layers, self.compute.precision),
            Norm(f"{path}_norm_conditioning", sizes.noise_sizes[-1], sizes.width),
        )

    def embed_graphs(self, graphs: Graphs) -> Embeddings:
        """What depends on the weights and the graphs alone."""
        first = self.mesh_nodes.mlp.first  # a mesh node's data channels are zero
        mesh = self.mesh_nodes.mlp.finish(
            first.times(graphs.mesh_positions, first.w[-3:]) + first.b
        )
        return Embeddings(
            standardise(mesh),
            self.edges_in.embed_edges(graphs.to_mesh.features),
            self.edges_out.embed_edges(graphs.to_grid.features),
        )

    def embed_context(self, known: Array, graphs: Graphs) -> Array:
        """The first layer's term for the inputs and forcings `known`, and for the positions."""
        first = self.grid_nodes.mlp.first
        features = jnp.concatenate([known, graphs.grid_positions], axis=-1)
        return first.times(features, first.w[self.known]) + first.b

    def predict(
        self,
        noisy: Array,
        sigma: Array,
        context: Array,
        graphs: Graphs,
        embeddings: Embeddings,
        support: Array | None,
    ) -> Array:
        """`F` for `noisy = c_in z_σ`.

        With `support`, the value is the same, but only those grid nodes have a derivative: a
        backward pass then skips the decoder everywhere else. Indices past the grid are padding.
        """
        code = self._noise_code(sigma)
        grid, mesh = self._encode(noisy, code, context, graphs.to_mesh, embeddings)
        mesh = self._process(mesh, code, graphs.tiles)
        sent = self.messages_out.part(self.final_norm(mesh, code), 1)

        nodes = grid, graphs.to_grid.senders, graphs.to_grid.features, embeddings.to_grid
        if support is None:
            return self._decode_all(sent, code, nodes)
        everywhere = self._decode_all(*lax.stop_gradient((sent, code, nodes)))
        chosen = (array.at[support].get(mode="clip") for array in nodes)
        return everywhere.at[support].set(self._decode(sent, code, *chosen), mode="drop")

    def _noise_code(self, sigma: Array) -> Array:
        sizes = self.architecture
        frequencies = 2 * np.pi * np.arange(1, sizes.noise_frequencies + 1) / sizes.noise_period
        phase = frequencies * (jnp.log(sigma) if sizes.noise_logarithm else sigma)
        return self.noise_mlp(jnp.concatenate([jnp.cos(phase), jnp.sin(phase)]))

    def _encode(
        self, noisy: Array, code: Array, context: Array, edges: Edges, embeddings: Embeddings
    ) -> tuple[Array, Array]:
        first = self.grid_nodes.mlp.first
        grid = self.grid_nodes.finish(context + first.times(noisy, first.w[self.noisy]), code)
        mesh = self.mesh_nodes.norm.modulate(embeddings.mesh, code)
        from_grid, from_mesh = self.messages_in.part(grid, 1), self.messages_in.part(mesh, 2)

        def receive(sums: Array, some: tuple[Edges, Array]) -> Array:
            (senders, receivers, features), embedding = some
            messages = self.messages_in.finish(
                self.messages_in.edge_term(self.edges_in, features, embedding, code)
                + _gather(from_grid, senders)
                + _gather(from_mesh, receivers),
                code,
            )
            return sums.at[receivers].add(
                messages,
                indices_are_sorted=True,
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )

        received = _fold_rows(receive, jnp.zeros_like(mesh), (edges, embeddings.to_mesh))
        received /= self.architecture.aggregate_normalization or 1
        return grid, self.mesh_update.update(mesh, received, code)

    def _process(self, mesh: Array, code: Array, tiles: Tiles) -> Array:
        attend = attention_over(tiles, self.architecture.heads, self.compute)
        if not self.compute.rematerialise:
            for block in self.blocks:
                mesh = block(mesh, code, attend)
            return mesh

        blocks = [partial(block, attend=attend) for block in self.blocks]

        # In a loop, or XLA would compute every block again before it uses the first.
        @jax.checkpoint
        def one_block(mesh: Array, index: Array) -> tuple[Array, None]:
            return lax.switch(index, blocks, mesh, code), None

        return lax.scan(one_block, mesh, jnp.arange(len(self.blocks)))[0]

    def _decode_all(self, sent: Array, code: Array, nodes: tuple[Array, ...]) -> Array:
        return lax.map(
            lambda node: self._decode(sent, code, *node), nodes, batch_size=_DECODED_AT_A_TIME
        )

    def _decode(
        self,
        sent: Array,
        code: Array,
        grid: Array,
        senders: Array,
        features: Array,
        embedding: Array,
    ) -> Array:
        grid += self.grid_skip.finish(self.grid_skip.mlp.first(grid), code)
        messages = self.messages_out.finish(
            self.messages_out.edge_term(self.edges_out, features, embedding, code)
            + _gather(sent, senders)
            + self.messages_out.part(grid, 2)[..., None, :],
            code,
        )
        return self.output(self.grid_update.update(grid, messages.sum(axis=-2), code))


def _fold_rows(add: Callable[[Array, Any], Array], sums: Array, edges: Any) -> Array:
    """`add(sums, some edges)`, for all of them in turn."""
    turns, rest = divmod(len(jax.tree.leaves(edges)[0]), _EDGES_AT_A_TIME)
    if turns:
        whole = jax.tree.map(lambda x: x[rest:].reshape(turns, -1, *x.shape[1:]), edges)
        sums = lax.scan(lambda sums, some: (add(sums, some), None), sums, whole)[0]
    return add(sums, jax.tree.map(lambda x: x[:rest], edges))


def _gather(nodes: Array, indices: Array) -> Array:
    return nodes.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
