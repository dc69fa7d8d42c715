"""Observation operators: differentiable functions from a state `(lat, lon, channel)` to `(n,)`."""

from hpcda.observations.operators.function import Function
from hpcda.observations.operators.linear import Blocks, Joined, Nodes, Operator, WeightedMean
from hpcda.observations.operators.points import Points
from hpcda.observations.operators.reports import (
    Terrain,
    observable_variables,
    report_operator,
    report_scales,
    unobservable,
)

__all__ = [
    "Blocks",
    "Function",
    "Joined",
    "Nodes",
    "Operator",
    "Points",
    "Terrain",
    "WeightedMean",
    "observable_variables",
    "report_operator",
    "report_scales",
    "unobservable",
]
