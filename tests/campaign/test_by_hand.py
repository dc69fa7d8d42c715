"""Stepping a filter in memory, methods of the user's own, and settings that come from Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from fixtures.ring import settings

EXAMPLES = Path(__file__).parents[2] / "examples"
ENKF = f"{EXAMPLES / 'enkf.py'}:EnKF"
GLOBE = """
import numpy as np

import hpcda


def advance(particles, time, seeds):
    warming = [np.random.default_rng(seed).normal() for seed in seeds]
    return particles[:, -1] + np.reshape(warming, (-1, 1, 1, 1))


def globe():
    grid, ground = hpcda.Grid.equiangular(30), np.full((7, 12), 200.0)
    known = {"stddev": 5, "orography": ground, "start": lambda _: np.full((7, 12, 1), 280.0)}
    return hpcda.Forecaster(advance, grid, ["2m_temperature"], **known)
"""
STATIONS = pd.DataFrame(
    {
        "lat": [10.0, 40.0, -20.0, 10.0],
        "lon": [20.0, 100.0, -60.0, 20.0],
        "elevation": 0.0,
        "2m_temperature (°C)": [8.0, 9.0, 55.0, 7.5],
    },
    pd.to_datetime(["2020-01-01T12"] * 3 + ["2020-01-02T00"]),
)


@pytest.fixture(scope="module")
def globe(tmp_path_factory):
    """A config, as a dict."""
    folder = tmp_path_factory.mktemp("globe")
    (folder / "globe.py").write_text(GLOBE)
    axes = {"time": [np.datetime64("2020-01-01T00", "s")], "lat": range(-90, 91, 30)}
    start = xr.DataArray(np.full((1, 7, 12), 280.0), axes | {"lon": range(0, 360, 30)})
    start.to_dataset(name="2m_temperature").to_netcdf(folder / "start.nc")
    return {
        "model": {"factory": f"{folder / 'globe.py'}:globe", "batch": np.int64(6)},
        "initial.path": folder / "start.nc",
        "cycles": 2,
        "filter.particles": 6,
        "output": {"report": np.False_},
    }


@pytest.fixture(scope="module")
def ring():
    return hpcda.Assimilation(EXAMPLES / "ring.toml", {"cycles": 2, "filter.particles": 8})


def test_a_table_gives_the_numbers_of_a_campaign_with_it(globe, tmp_path, monkeypatch):
    folder = hpcda.run(globe, tmp_path / "run", {"observations.files": STATIONS})
    hpcda.run(folder / "campaign.toml")  # which finds the frame again
    stored = hpcda.open_store(folder / "analysis.zarr", dask=False)[["2m_temperature"]]

    (empty := tmp_path / "empty").mkdir()
    monkeypatch.chdir(empty)
    monkeypatch.setenv("HPCDA_CACHE", str(empty))
    for overrides, given in (({}, STATIONS), ({"observations.files": [STATIONS]}, None)):
        da = hpcda.Assimilation(globe, overrides)
        state = da.start()
        for cycle in (1, 2):
            state, info = da.step(state, given)
            xr.testing.assert_allclose(info.analysis, stored.isel(time=cycle - 1), rtol=1e-6)
            pd.testing.assert_frame_equal(info.feedback, hpcda.read_feedback(folder, [cycle]))
    assert not list(empty.iterdir())
    with pytest.raises(hpcda.InputError, match="observations for 2 cycles, and this is cycle 3"):
        da.step(state)

    feedback = hpcda.read_feedback(folder, [1])
    assert feedback.status.tolist() == ["used", "used", "far_from_forecast"]
    lapse = feedback.analysis_mean[0] - stored["2m_temperature"][0]
    assert lapse.mean("member").sel(lat=0, lon=30) == pytest.approx(200 * 0.0065, abs=0.3)


def test_a_frame_may_list_a_networks_stations(globe):
    network = {"kind": "points", "variables": ["2m_temperature"], "error": 0.3}
    network["stations"] = pd.DataFrame({"lat": [10.0, -5.0], "lon": [20.0, 70.0]})
    chosen = {"observations.synthetic": [network], "filter.method": "bootstrap"}
    da = hpcda.Assimilation(globe | {"initial.path": None}, chosen)
    assert da.step(da.start())[1].feedback.lat.tolist() == [-5, 10]


def test_a_single_observation_always_draws_the_mean_towards_it(ring):
    state = ring.start()
    for cycle in range(1, 13):
        table = pd.DataFrame({"x": [3], "value": ring.reference(cycle).state[0, 3].item() + 0.1})
        state, info = ring.step(state, table.assign(error=0.1))
        row = info.feedback.iloc[0]
        gain = (row.analysis_mean - row.forecast_mean) / (row.value - row.forecast_mean)
        assert gain > 0.2 * row.forecast_spread**2 / (row.forecast_spread**2 + 0.1**2)


def test_a_focused_gencast_is_guided_wherever_the_table_observes(tiny_config):
    quick = {"filter.method": "guided", "filter.particles": 2, "filter.n_eff": [1, 2]}
    da = hpcda.Assimilation(tiny_config, quick)
    state = da.start()
    place = {"lat": -60, "lon": 150, "level": 500}
    value = da.reference(1).temperature.sel(place).item() + 0.5
    row = place | {"time": da.time(1), "variable": "temperature", "value": value, "error": 0.02}
    _, info = da.step(state, pd.DataFrame([row]))
    before, after = (
        abs(x.temperature.sel(place) - value) for x in (info.background, info.analysis)
    )
    assert after.max() < 0.2 * before.min()


def test_a_state_can_be_stepped_twice_copied_and_edited(ring):
    state, _ = ring.step(ring.start())
    kept, (first, info), (second, _) = state.copy(), ring.step(state), ring.step(state)
    xr.testing.assert_identical(first.ensemble, second.ensemble)
    xr.testing.assert_identical(state.ensemble, kept.ensemble)
    np.testing.assert_allclose(
        info.background.state.mean("member")[0], info.feedback.forecast_mean, atol=1e-5
    )
    kept.ensemble = kept.ensemble.sortby(["x", "time"], ascending=False).copy(deep=True)
    xr.testing.assert_identical(ring.step(kept)[0].ensemble, first.ensemble)
    kept.ensemble["state"][:] = 8  # the model's fixed point
    info.analysis["state"][:] = 0
    assert (ring.step(kept, pd.DataFrame())[1].analysis.state == 8).all()
    xr.testing.assert_identical(ring.step(state)[0].ensemble, first.ensemble)


def test_the_feedback_serves_as_a_table(ring):
    _, info = ring.step(ring.start())
    later = info.feedback.assign(time=ring.time(2), value=0.0)
    _, again = ring.step(ring.start(), pd.concat([info.feedback, later]))
    xr.testing.assert_allclose(again.analysis, info.analysis)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": 40}, "Row 0 of the table is not at a node"),
        ({"x": 1.5}, "not at a node"),
        ({"error": 0}, "no positive error"),
        ({"value": "1,5"}, "no number"),
        ({"variable": "stat"}, "Did you mean 'state'"),
        ({"level": 500}, "state@500"),
        ({"time": 1}, "no date"),
        ({"error": None}, "no column 'error'"),
    ],
)
def test_a_bad_table_on_a_plane_is_refused(ring, change, message):
    table = pd.DataFrame([{"x": 3, "value": 1.0, "error": 0.5} | change]).dropna(axis=1)
    with pytest.raises(hpcda.InputError, match=message):
        ring.step(ring.start(), table)


def test_a_bad_state_is_refused(ring):
    with pytest.raises(hpcda.InputError, match="given a tuple"):
        ring.step(ring.step(state := ring.start()))
    for ensemble in (state.ensemble.isel(member=[0]), state.ensemble.mean("member")):
        state.ensemble = ensemble
        with pytest.raises(hpcda.InputError, match="with 8 members"):
            ring.step(state)


def test_the_example_method_is_kalmans_update():
    chosen = {"filter.particles": 600, "filter.method": ENKF, "filter.options.inflation": 1}
    da = hpcda.Assimilation(EXAMPLES / "ring.toml", chosen | {"cycles": 1, "model.batch": 600})
    _, info = da.step(da.start(), pd.DataFrame({"x": [3], "value": [5.0], "error": [0.04]}))
    before, after = (x.state.values[:, 0].astype(float) for x in (info.background, info.analysis))
    covariance = np.cov(before.T)
    gain = covariance[3] / (covariance[3, 3] + 0.04**2)
    expected = before.mean(0) + gain * (5 - before[:, 3].mean())
    np.testing.assert_allclose(after.mean(0), expected, atol=2e-3)
    assert after[:, 3].var() == pytest.approx((1 - gain[3]) * covariance[3, 3], rel=0.2)


def test_an_own_method_gives_the_same_on_two_ranks_and_can_be_smoothed(two_ranks, tmp_path):
    chosen = {"filter.method": ENKF, "filter.particles": 7, "cycles": 3, "output.report": False}
    two_ranks("run", EXAMPLES / "ring.toml", "--out", tmp_path, *settings(chosen))
    stored = hpcda.open_store(tmp_path / "analysis.zarr", dask=False)
    da = hpcda.Assimilation(EXAMPLES / "ring.toml", chosen)
    state = da.start()
    for row in range(3):
        state, info = da.step(state)
        np.testing.assert_array_equal(info.analysis.state, stored.state[row])
    assert xr.open_zarr(hpcda.smooth(tmp_path, 1)).state.shape == stored.state.shape


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("1 / 0", "ZeroDivisionError: division by zero, at line 3"),
        ("members[0]", r"returns the shape \(2, 1, 40, 1\)"),
        ("members * float('nan')", "not finite"),
    ],
)
def test_an_own_method_that_fails_is_named_and_may_be_mended(body, message, tmp_path):
    def run(body):
        code = f"class Mine:\n    def update(self, members, *_):\n        return {body}"
        (tmp_path / "mine.py").write_text(code)
        chosen = {"filter.method": f"{tmp_path / 'mine.py'}:Mine", "cycles": 1, "free.members": 0}
        return hpcda.run(EXAMPLES / "ring.toml", tmp_path / "run", chosen, no_report=True)

    with pytest.raises(hpcda.RunError, match=message):
        run(body)
    assert (xr.open_zarr(run("0 * members") / "analysis.zarr").state == 0).all()


def test_an_entry_point_names_a_method(tmp_path, monkeypatch):
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[hpcda.methods]\nenkf = enkf:EnKF\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert hpcda.load_config("lorenz96", {"filter.method": "enkf"}).filter.method == "enkf:EnKF"
    with pytest.raises(hpcda.InputError, match=r"'enfk' is no method. Did you mean 'enkf'"):
        hpcda.load_config("lorenz96", {"filter.method": "enfk"})


def test_settings_may_be_numpy_values_and_paths(tmp_path):
    given = {
        "seed": np.array(3),
        "filter": {"particles": np.int64(8), "n_eff": np.array([2, 4]), "radius": np.float32(2.1)},
        "initial.time": np.datetime64("2000-01-03T12"),
        "model.options": {"file": tmp_path, "stations": pd.DataFrame({"a": [1, 2]})},
    }
    written = {
        "seed": 3,
        "filter": {"particles": 8, "n_eff": [2, 4], "radius": 2.1},
        "initial.time": "2000-01-03T12:00",
        "model.options": {"file": str(tmp_path), "stations": {"a": [1, 2]}},
    }
    assert hpcda.load_config("lorenz96", given) == hpcda.load_config("lorenz96", written)
    for key, value in {"cycles": STATIONS, "model.factory": lambda: None}.items():
        with pytest.raises(hpcda.InputError, match=f"{key} is .*Give a"):
            hpcda.load_config("lorenz96", {key: value})


@pytest.mark.parametrize("form", ["index", "row of units", "two rows of titles"])
def test_a_saved_frame_reads_as_the_frame_does(form):
    frame = STATIONS
    if form != "index":
        frame = STATIONS.reset_index().set_axis(["time", "lat", "lon", "elev", "t2m"], axis=1)
        units = ["UTC", "deg", "deg", "ft", "°F"]
        if form == "row of units":
            frame = pd.concat([pd.DataFrame([units], columns=frame.columns), frame.astype(str)])
        else:
            frame.columns = pd.MultiIndex.from_arrays([frame.columns, units])
    (file,) = hpcda.load_config("demo", {"observations.files": frame}).observations.files
    pd.testing.assert_frame_equal(hpcda.read_observations(file), hpcda.read_observations(frame))
