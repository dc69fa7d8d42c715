"""Let the campaigns of one process share their traced programs.

A tiny campaign spends most of its time tracing and loading programs, even if the cache on disk has
them all. JAX tells them apart by the model, the observations' operator and every shape.
"""

from contextlib import contextmanager
from functools import partial
from unittest import mock

from hpcda.campaign.programs import compiled
from hpcda.parallel import ParticleMap

_steps = {}


def _shared_map(world, function: partial, batch):
    made = ParticleMap(world, function, batch)
    made._step = _steps.setdefault((world.mesh, function.func, function.args), made._step)
    return made


def forget():
    _steps.clear()


@contextmanager
def sharing(on=True):
    with mock.patch.object(compiled, "ParticleMap", _shared_map if on else ParticleMap):
        yield
