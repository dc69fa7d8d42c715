"""Particles across ranks and devices: the world, the ensemble and programs over it."""

from hpcda.parallel.ensemble import Ensemble, Traffic
from hpcda.parallel.join import join_world
from hpcda.parallel.particle_map import Job, ParticleMap
from hpcda.parallel.world import World
from hpcda.parallel.writer import BackgroundWriter

__all__ = [
    "BackgroundWriter",
    "Ensemble",
    "Job",
    "ParticleMap",
    "Traffic",
    "World",
    "join_world",
]
