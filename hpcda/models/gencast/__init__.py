"""GenCast (Price et al., 2025), in Haiku, for the official checkpoints and for small ones."""

from hpcda.models.gencast.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from hpcda.models.gencast.model import GenCast
from hpcda.models.gencast.scaling import Channels, Scaling
from hpcda.models.gencast.settings import Architecture, Compute, Task
from hpcda.models.gencast.statistics import Statistics

__all__ = [
    "Architecture",
    "Channels",
    "Checkpoint",
    "Compute",
    "GenCast",
    "Scaling",
    "Statistics",
    "Task",
    "read_checkpoint",
    "write_checkpoint",
]
