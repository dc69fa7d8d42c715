"""The official task, with made-up numbers, to measure with no official files."""

import jax
import numpy as np
import xarray as xr

from hpcda.data.grid import Grid
from hpcda.models.gencast.checkpoint import Checkpoint
from hpcda.models.gencast.forcings import FORCINGS
from hpcda.models.gencast.network import Blueprint
from hpcda.models.gencast.scaling import Channels
from hpcda.models.gencast.settings import Architecture, Compute, Task
from hpcda.models.gencast.statistics import KINDS, Statistics

LEVELS = (50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000)
ATMOSPHERIC = (
    "geopotential",
    "specific_humidity",
    "temperature",
    "u_component_of_wind",
    "v_component_of_wind",
    "vertical_velocity",
)
SURFACE = (
    "10m_u_component_of_wind",
    "10m_v_component_of_wind",
    "2m_temperature",
    "mean_sea_level_pressure",
    "sea_surface_temperature",
)
STATIC = ("geopotential_at_surface", "land_sea_mask")
TASK = Task(
    inputs=SURFACE + ATMOSPHERIC + FORCINGS + STATIC,
    targets=(*SURFACE, "total_precipitation_12hr", *ATMOSPHERIC),
    forcings=FORCINGS,
    levels=LEVELS,
)


def unit_statistics() -> Statistics:
    """Statistics for which every field is a standard normal."""
    ones = xr.Dataset(
        {
            name: ("level", np.ones(len(LEVELS))) if name in ATMOSPHERIC else 1.0
            for name in TASK.inputs + TASK.targets
        },
        {"level": list(LEVELS)},
    )
    tables = dict(zip(KINDS, (0 * ones, ones, 0.3 * ones, -4 * ones), strict=True))
    return Statistics(tables, "the unit statistics")


def channels(degrees: float) -> Channels:
    return Channels.of(TASK, unit_statistics(), Grid.equiangular(degrees))


def random_checkpoint(architecture: Architecture, channels: Channels) -> Checkpoint:
    """Every weight is drawn, also those that training starts at zero, so that every path counts."""
    generator = np.random.default_rng(0)

    def draw(weight: jax.ShapeDtypeStruct) -> np.ndarray:
        deviation = 0.5 / weight.shape[0] ** 0.5 if weight.ndim == 2 else 0.1
        return deviation * generator.standard_normal(weight.shape, np.float32)

    blueprint = Blueprint(architecture, *channels.features(), Compute())
    weights = jax.tree.map(draw, jax.eval_shape(blueprint.initialise, jax.random.key(0)))
    return Checkpoint(weights, architecture, channels.task, "Random weights, with no skill.", "CC0")
