"""The fully adapted auxiliary particle filter, piece by piece. Arrays only."""

from hpcda.filtering.cycle import step
from hpcda.filtering.keys import Purpose, random_key
from hpcda.filtering.particle import look_ahead, propose
from hpcda.filtering.resampling import RESAMPLERS
from hpcda.filtering.weights import Selection, log_likelihood, select, temper

__all__ = [
    "RESAMPLERS",
    "Purpose",
    "Selection",
    "log_likelihood",
    "look_ahead",
    "propose",
    "random_key",
    "select",
    "step",
    "temper",
]
