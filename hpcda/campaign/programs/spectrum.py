"""A campaign's spectrum, from unguided draws of its first particle."""

import math
from collections.abc import Callable

import numpy as np

from hpcda.campaign.inputs import Inputs
from hpcda.campaign.programs.compiled import CompiledModel
from hpcda.campaign.programs.forecasts import Runner, denoising
from hpcda.data.grid import Grid, Plane
from hpcda.data.times import minutes
from hpcda.diffusion.bases import Basis, Harmonics, PlaneWaves
from hpcda.diffusion.spectrum import Spectrum, as_fields
from hpcda.filtering.keys import Purpose
from hpcda.filtering.methods import far_apart
from hpcda.filtering.particle import Conditions
from hpcda.models.gencast.noise import SphericalNoise
from hpcda.parallel import Ensemble, World

SAMPLED_NODES, MIN_DRAWS, MAX_DRAWS = 2**14, 8, 1024

AfterBatch = Callable[[int], None]  # which is given how many draws this rank has just made


def needs_spectrum(inputs: Inputs, observed: bool = False) -> bool:
    """`observed` says that there are observations, whatever the config has."""
    config = inputs.config
    observed |= bool(config.observations.files or config.observations.synthetic)
    return bool(
        observed and config.filter.build().looks_ahead and config.sampler.guidance != "mmps"
    )


def draw_count(grid: Grid | Plane) -> int:
    """A small grid has few waves of each degree, so it needs more draws."""
    return int(np.clip(SAMPLED_NODES // grid.size, MIN_DRAWS, MAX_DRAWS))


def basis_for(grid: Grid | Plane, shape: tuple[int, ...]) -> Basis:
    """For a diffusion variable of this `shape`, which need not lie on the grid."""
    if shape[:2] != grid.shape:
        return PlaneWaves.on(shape[:2], (False, False))
    if isinstance(grid, Plane):
        return PlaneWaves.on(grid.shape, grid.periodic)
    if not grid.wraps or np.ptp(grid.lat) < 120:
        return PlaneWaves.on(grid.shape, (False, grid.wraps))
    noise = SphericalNoise.on(grid)
    count = len(noise.legendre)
    deviation = np.sqrt(4 * np.pi / (count * (2 * np.arange(count) + 1)), dtype=np.float32)
    areas = (grid.area_weights() * 4 * np.pi / grid.size).astype(np.float32)
    return Harmonics(noise.legendre / deviation, noise.fourier, areas)


def draws_by_turn(inputs: Inputs) -> tuple[int, int]:
    """In how many turns the draws are made, and how many in each. A turn has one ensemble."""
    size, count = inputs.config.filter.particles, draw_count(inputs.layout.grid)
    return math.ceil(count / size), min(count, size)


def estimate_spectrum(
    world: World, inputs: Inputs, runner: Runner, after_batch: AfterBatch = lambda _: None
) -> Spectrum:
    """Every rank calls this."""
    model = denoising(runner)
    basis = basis_for(inputs.layout.grid, model.z_shape)
    draws = _draws(world, inputs, model, after_batch)
    return world.on_root(lambda: Spectrum.estimate(basis, draws, model.noise_covariance))


def _draws(
    world: World, inputs: Inputs, model: CompiledModel, after_batch: AfterBatch
) -> np.ndarray:
    size, (turns, count) = inputs.config.filter.particles, draws_by_turn(inputs)
    start = world.on_root(lambda: inputs.particle(0, size))
    copies = Ensemble.build(world, size, start.shape, lambda _: start)
    own: dict[tuple[int, int], np.ndarray] = {}
    skip = set(range(size)) - set(far_apart(count, size))
    for turn in range(turns):
        conditions = Conditions.of(inputs.seed, Purpose.SPECTRUM, turn, minutes(inputs.time(1)))
        for batch, drawn in model.sample(copies, conditions, skip, None):
            assert drawn.z is not None
            rows = zip(batch, drawn.z, drawn.finite, strict=True)
            own |= {(turn, number): as_fields(z) for number, z, finite in rows if finite}
            after_batch(len(batch))
    found = {key: z for part in world.allgather(own) for key, z in part.items()}
    return np.stack([found[key] for key in sorted(found)] or [np.zeros(model.z_shape, "f4")])
