"""What the filter learns, against what was hidden from it."""

import numpy as np
import pytest

import hpcda
from fixtures.campaigns import run_quietly, score
from hpcda.campaign.run.engine import MemoryEngine
from hpcda.data.grid import Grid
from hpcda.filtering import constants, model_error
from hpcda.filtering.algebra import fold_of
from hpcda.filtering.departures import Departures
from hpcda.filtering.keys import Key
from hpcda.filtering.records import Memory
from hpcda.parallel import Ensemble, World

GRID, QUIET = Grid.equiangular(15), {"free.members": 0, "output.report": False}
SHAPE = (*GRID.shape, 1)


def errors(memory, size, cycle=1):
    members = Ensemble.build(World(), size, (2, *SHAPE), lambda _: np.zeros((2, *SHAPE)))
    found = model_error.model_errors(Key(0, cycle), GRID, memory, members)
    return np.array([particle[0, ..., 0] for particle in found.own.values()])


def test_errors_have_the_learned_size_and_no_mean_and_they_last():
    rng, memory, history = np.random.default_rng(0), Memory(model_error=0.3), []
    for cycle in range(16):
        mean = np.stack([np.zeros(SHAPE), 2 * rng.normal(size=SHAPE)], dtype="f4")
        memory = model_error.remember(memory._replace(cycles=cycle), mean)
        history.append(errors(memory, 16, cycle))
    np.testing.assert_allclose(history[-1].mean(axis=0), 0, atol=1e-5)
    assert history[-1].std() == pytest.approx(0.6, rel=0.1)
    assert np.corrcoef(history[-8].ravel(), history[-1].ravel())[0, 1] > 0.6


@pytest.mark.parametrize("size", [6, 7, 8, 16])
def test_no_change_is_in_two_folds(size):
    """Each change lies in a row of its own, which turning keeps it in."""
    rows = np.eye(GRID.shape[0], dtype="f4")[: constants.CHANGES, :, None, None]
    changes = rows * np.random.default_rng(0).choice(np.float32([-1, 1]), SHAPE)
    found = errors(Memory(model_error=1.0, changes=tuple(changes), renewals=11), size)
    for row in range(constants.CHANGES):
        has_it = found[:, row].std(axis=1) > 0.6 * found[:, row].std(axis=1).max()
        assert len(set(fold_of(size)[has_it])) == 1


def test_the_damping_takes_its_share_of_small_scales_and_leaves_large_ones():
    grid, memory = Grid.equiangular(3), Memory(regression=0.25)
    large, small = (
        np.cos(k * np.radians(grid.nodes()[1])).reshape(*grid.shape, 1) for k in (1, 50)
    )
    memory = model_error.remember(memory, np.zeros((2, *large.shape), "f4"))
    members = Ensemble.build(World(), 2, (1, *large.shape), lambda n: [(large, small)[n]])
    found = model_error.model_errors(Key(0, 1), grid, memory, members).own
    np.testing.assert_allclose(found[0][0], 0, atol=0.01)
    np.testing.assert_allclose(found[1][0], -0.25 * constants.UNSEEN * small, atol=0.01)


def departures(values, spread):
    ones, places = np.ones(len(values)), np.resize(GRID.positions(), (len(values), 3))
    return Departures(values, 0.3 * ones, spread * ones, 0.25 * ones, ones.astype(int) - 1, places)


@pytest.mark.parametrize(("amplitude", "slope"), [(0.0, 0.0), (0.5, 0.0), (0.0, 0.2)])
def test_the_departures_reveal_the_amplitude_and_the_slope(amplitude, slope):
    rng, memory, found, ones = np.random.default_rng(0), Memory(), [], np.ones(GRID.size)
    for cycle in range(80):
        change, pull, forecast, lacking = 2 * rng.normal(size=(4, GRID.size))
        values = forecast * 0.59**0.5 / 2 + amplitude * lacking + (slope - memory.damping) * pull
        seen = departures(values, np.hypot(0.5, 2 * memory.model_error))
        learned = model_error._next_error(
            memory.model_error, seen, change, ones, np.arange(312) // 3
        )
        regression = model_error._next_regression(memory, seen, pull, ones)
        memory = Memory(cycle + 1, learned * (not slope), regression=regression)
        found.append([memory.model_error, regression])
    assert np.mean(found[30:], axis=0) == pytest.approx([amplitude, slope], rel=0.1, abs=0.025)


@pytest.mark.parametrize(("spread", "inflation"), [(0.5, 1.3), (0.8, 1.25**0.5), (2.0, 1.0)])
def test_adaptive_inflation_adds_half_the_missing_spread(spread, inflation):
    values = np.random.default_rng(0).normal(0, np.sqrt(1 + 0.09 + 0.25), 40_000)
    assert departures(values, spread).inflation() == pytest.approx(inflation, rel=0.01)


@pytest.mark.same_programs
def test_a_cycle_goes_on_with_no_finite_probe(tmp_path, monkeypatch):
    monkeypatch.setattr(MemoryEngine, "probe", lambda *_: {})
    run_quietly(hpcda.load_config("lorenz96", QUIET | {"cycles": 2}), tmp_path)
    assert np.isfinite(hpcda.open_store(tmp_path / "analysis.zarr").state).all()


def test_a_campaign_makes_up_for_noise_that_its_model_lacks(tmp_path):
    def run(name, **settings):
        quiet = QUIET | {"cycles": 24, "filter.particles": 16}
        run_quietly(hpcda.load_config("lorenz96", quiet | settings), tmp_path / name)
        store = hpcda.open_store(tmp_path / name / "analysis.zarr", dask=False)
        return score(tmp_path / name), store

    _, exact = run("exact", **{"model.options.noise": 0.5})
    assert exact.error_large[12:].mean() < 0.03
    too_sure = {
        "model.options.noise": 0.02,
        "reference.path": str(tmp_path / "exact/reference.zarr"),
    }
    learned, store = run("learned", **too_sure)
    unpooled, _ = run("unpooled", **too_sure, **{"filter.covariance": "ensemble"})
    assert store.error_large[12:].mean() > 0.06
    assert learned["rmse"] < 0.7 * unpooled["rmse"]
    assert 0.7 < learned["spread_skill"] < 1.3
