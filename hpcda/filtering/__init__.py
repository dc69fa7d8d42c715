"""The filters and the smoother, piece by piece. Arrays only."""

from hpcda.filtering.cycle import step
from hpcda.filtering.innovations import Innovations
from hpcda.filtering.keys import Purpose, random_key
from hpcda.filtering.local import adaptive_inflation, kalman_update, update_locally
from hpcda.filtering.localisation import Patches
from hpcda.filtering.particle import look_ahead, propose
from hpcda.filtering.resampling import RESAMPLERS
from hpcda.filtering.smoothing import LaterCycle, smooth, trace
from hpcda.filtering.weights import Selection, log_likelihood, select, temper

__all__ = [
    "RESAMPLERS",
    "Innovations",
    "LaterCycle",
    "Patches",
    "Purpose",
    "Selection",
    "adaptive_inflation",
    "kalman_update",
    "log_likelihood",
    "look_ahead",
    "propose",
    "random_key",
    "select",
    "smooth",
    "step",
    "temper",
    "trace",
    "update_locally",
]
