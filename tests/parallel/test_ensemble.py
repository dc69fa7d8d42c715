import numpy as np
import pytest

from hpcda.errors import InputError
from hpcda.parallel import Ensemble, ParticleMap, World


@pytest.fixture
def ensemble():
    return Ensemble.build(World(), 5, (3,), lambda number: np.full(3, number))


def test_a_particle_of_another_shape_is_not_broadcast():
    with pytest.raises(ValueError, match="Particle 0 has the shape"):
        Ensemble.build(World(), 2, (2, 3), lambda number: np.zeros(3))


def test_resampling_leaves_the_old_ensemble_as_it_was(ensemble):
    children, traffic = ensemble.resample([4, 4, 0, 1, 4])
    assert [particle[0] for _, particle in children.items()] == [4, 4, 0, 1, 4]
    assert [particle[0] for _, particle in ensemble.items()] == [0, 1, 2, 3, 4]
    assert traffic == (0, 0)


def test_copies_share_their_memory_and_cannot_change(ensemble):
    children, _ = ensemble.resample([4, 4, 0, 1, 4])
    assert np.shares_memory(children.own[0], children.own[1])
    with pytest.raises(ValueError, match="read-only"):
        children.own[0][0] = 1


def test_the_mean_leaves_out_what_is_not_finite():
    values = np.array([[1, np.nan, np.inf, np.nan], [2, 4, -np.inf, np.nan], [6, 8, 5, np.nan]])
    mean = Ensemble.build(World(), 3, (4,), values.__getitem__).finite_mean()
    np.testing.assert_array_equal(mean, [3, 6, 5, np.nan])


def test_skipped_particles_save_steps(ensemble):
    program = ParticleMap(ensemble.world, lambda number, x, scale: scale * x.sum(), batch=2)
    steps = [(numbers, sums.tolist()) for numbers, sums in program(ensemble, 2.0, skip={0, 3})]
    assert steps == [([1, 2], [6, 12]), ([4], [24])]
    assert not list(program(ensemble, 2.0, skip=range(5)))


def test_replicating_twice_copies_once():
    world = World()
    weights = world.replicate({"w": np.ones(3)})
    assert world.replicate(weights)["w"] is weights["w"]


def test_in_one_process_errors_propagate():
    world = World()
    with pytest.raises(InputError), world.failing_together(), world.agreeing():
        raise InputError("bad key")
