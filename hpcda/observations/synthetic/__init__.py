"""Observations drawn from a known state, for twin experiments."""

from hpcda.observations.synthetic.drawing import PLAIN_ROW, SyntheticObservations
from hpcda.observations.synthetic.kinds import Network

__all__ = ["PLAIN_ROW", "Network", "SyntheticObservations"]
