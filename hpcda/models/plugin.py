"""A user's diffusion model."""

from dataclasses import dataclass

from hpcda.models.description import Description
from hpcda.models.protocol import Model


@dataclass(frozen=True, eq=False)
class _Denoising:
    model: Model


@dataclass(frozen=True, eq=False)
class Plugin(Description, _Denoising):
    """`Plugin(model, grid, variables, ...)`, with the keywords of `Description`."""
