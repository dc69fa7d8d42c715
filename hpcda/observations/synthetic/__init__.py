"""Observations drawn from a known state, for twin experiments."""

from hpcda.observations.synthetic.drawing import SyntheticObservations
from hpcda.observations.synthetic.gridded import BlockNetwork, FunctionNetwork, GridNetwork
from hpcda.observations.synthetic.kinds import Network
from hpcda.observations.synthetic.scattered import LayerNetwork, PointNetwork, SwathNetwork

__all__ = [
    "BlockNetwork",
    "FunctionNetwork",
    "GridNetwork",
    "LayerNetwork",
    "Network",
    "PointNetwork",
    "SwathNetwork",
    "SyntheticObservations",
]
