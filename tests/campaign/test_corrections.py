"""Observations at their own time, biases and satellites, in whole cycles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcda
from fixtures.air import LAYOUT, NOON, weather
from hpcda.campaign.inputs import Inputs
from hpcda.observations.corrections import Corrections
from hpcda.verification.plots.filter import bias_charts
from hpcda.verification.results import Results

HOUR = np.timedelta64(1, "h")
MODEL = """
import numpy as np
import hpcda
from fixtures.air import ALOFT, LAYOUT, weather

def drifting():
    '''It warms by 6 K in a cycle, and errs in each level by the same everywhere.'''
    mean = LAYOUT.stack(weather(1))[0].mean(axis=(0, 1))
    warm = np.isin(np.arange(len(mean)), LAYOUT.channels_of("temperature"))

    def advance(particles, time, seeds):
        noise = np.array([np.random.default_rng(seed).normal(size=len(mean)) for seed in seeds])
        return particles[:, -1] + (warm * (6 + 0.5 * noise))[:, None, None]

    aloft = {"levels": LAYOUT.levels, "on_levels": ALOFT, "stddev": 0.04 * mean + 1e-6}
    return hpcda.Forecaster(advance, LAYOUT.grid, LAYOUT.variables, **aloft)

def warmth(columns, rows):
    return rows["gain"] * columns["temperature"][:, -1]
"""
SONDES = {"kind": "points", "count": 60, "variables": ["temperature"], "error": 0.2}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """The truth has a frame every 6 hours."""
    folder = tmp_path_factory.mktemp("drifting")
    (folder / "model.py").write_text(MODEL)
    truth = weather(1).isel(time=0, drop=True).expand_dims(time=NOON + 6 * HOUR * np.arange(13))
    truth["temperature"] = truth.temperature + truth.time.copy(data=3.0 * np.arange(13))
    truth.to_netcdf(folder / "truth.nc")
    paths = {"model.factory": f"{folder}/model.py:drifting", "reference.path": folder / "truth.nc"}
    return paths | {"cycles": 4, "filter.particles": 8, "free.members": 0, "output.report": False}


def measured(config, rows):
    """With the truth's values."""
    own = {"warmth": config["model.factory"].rsplit(":", 1)[0] + ":warmth"}
    values = hpcda.predict_observations(xr.load_dataset(config["reference.path"]), rows, own)
    return rows.assign(value=values), own


def scattered(count, seed=0, **columns):
    north, east, age = np.random.default_rng(seed).random((3, count))
    time = NOON + (3600 * (24 - 11.99 * age)).astype("m8[s]")
    places = {"lat": np.degrees(np.arcsin(2 * north - 1)), "lon": 360 * east}
    return pd.DataFrame({"time": time, **places, **columns})


def test_a_drift_does_not_bias_observations_that_are_taken_at_their_own_time(config):
    rows = scattered(400, variable="temperature", level=500.0, error=0.2)
    rows, _ = measured(config, rows)
    errors = {}
    for version in (2, 3):
        settings = {"version": version, "observations.files": [rows], "cycles": 1}
        da = hpcda.Assimilation(config, settings)
        _, info = da.step(da.start())
        miss = info.analysis.temperature.mean("member") - da.reference(1).temperature
        errors[version] = float(miss.sel(level=500).mean())
        taken = info.feedback.status.isin(["used", "averaged"]) & (info.feedback.kind == "table")
        assert taken.sum() == {2: (rows.time >= NOON + 21 * HOUR).sum(), 3: 400}[version]
    assert errors[2] < -0.4
    assert abs(errors[3]) < 0.05


def test_files_of_every_kind_are_predicted_as_they_are_without_a_campaign(config):
    kinds = [
        {"variable": "brightness_temperature", "sensor": "atms", "channel": 8, "zenith": 20.0},
        {"variable": "refractivity", "height_level": 9000.0},
        {"variable": "warmth", "gain": 2.0, "error": 1.0},
        {"variable": "surface_pressure", "elevation": 200.0},
        {"variable": "temperature", "level": 500.0},
    ]
    rows = pd.concat([scattered(5, seed, **kind) for seed, kind in enumerate(kinds)])
    rows, own = measured(config, rows.sort_values("lon", ignore_index=True))
    settings = {"observations.files": [rows], "observations.operators": own, "cycles": 1}
    settings["observations.quality.reduce"] = "none"
    da = hpcda.Assimilation(config, settings)
    state, info = da.step(da.start())
    assert list(info.feedback.status) == ["used"] * 25
    members = [state.ensemble.isel(member=number) for number in range(8)]
    expected = hpcda.predict_observations(members[0], rows, own)
    spread = info.feedback.analysis_spread * 3 + 2e-6 * expected
    assert (abs(info.feedback.analysis_mean - expected) <= spread).all()
    assert list(info.feedback.channel.notna()) == list(rows.variable == "brightness_temperature")

    old = Inputs(
        hpcda.load_config(config, settings | {"version": 2, "observations.window_hours": 6})
    )
    rows = old.observing.table(1).rows
    assert set(rows.variable[rows.placed]) == {"temperature", "warmth"}


def test_biases_are_learned_stored_and_charted_and_a_restart_goes_on_with_them(config, tmp_path):
    bias = {"6": 0.8, "7": -0.5}
    sounder = {"kind": "sounder", "sensor": "amsua", "channels": [6, 7], "scans": 40, "pixels": 3}
    networks = [
        SONDES | {"hours": 12, "count": 200},
        sounder | {"error": 0.2, "true_error": 0.05, "bias": bias},
        {"variables": ["temperature"], "levels": [500], "stride": 1, "error": 0.3, "hours": 6}
        | {"bias": 1.0, "correct_bias": True},
    ]
    settings = config | {"observations.synthetic": networks}
    hpcda.run(settings, tmp_path, {"cycles": 2})
    hpcda.run(settings, tmp_path)
    da = hpcda.Assimilation(settings)
    state = da.start()
    for _ in range(4):
        state, info = da.step(state)
    last = hpcda.read_feedback(tmp_path, [4])
    np.testing.assert_allclose(last.bias, info.feedback.bias, atol=1e-4)
    assert last.groupby("channel").bias.mean().tolist() == pytest.approx([0.8, -0.5], abs=0.15)
    assert last.bias[last.kind == "grid"].mean() == pytest.approx(1, abs=0.25)
    views = last[last.kind == "sounder"]
    assert (views.value - views.analysis_mean).std() < 0.15
    assert (da.time(4) - views.time).agg(["min", "max"]).tolist() == list(
        pd.to_timedelta([9, 711], "m")
    )
    stored = pd.read_parquet(tmp_path / "corrections").query("term == 'mean' and cycle == 4")
    assert list(stored.quantity) == ["amsua 6", "amsua 7", "temperature@500"]
    lines = [series for chart in bias_charts(Results(tmp_path)) for series in chart.series]
    assert [series.y[-1] for series in lines] == list(stored.value)


def test_the_error_in_time_and_the_tide_are_learned_from_the_departures():
    rng, corrections = np.random.default_rng(0), Corrections()
    for cycle in range(24):
        rows = scattered(2000, cycle, variable="mean_sea_level_pressure", level=np.nan, source="")
        age = (NOON + 24 * HOUR - rows.time) / (12 * HOUR)
        rows = rows.assign(sensor="", channel=np.nan, age=age, stated=50.0, error=50.0, share=1.0)
        rows.loc[0, ["stated", "error"]] = 1e10  # which must not spoil the others
        bias, deviation = corrections.applied(rows, LAYOUT, 12)
        phase = np.radians(2 * (rows.lon + 180))  # of the tide in both frames, at 12 UTC
        tide = (
            100
            * np.cos(np.radians(rows.lat)) ** 3
            * (np.cos(phase - 2 * np.pi * age) - np.cos(phase))
        )
        departure = tide - bias + rng.normal(0, np.hypot(50, 120 * 4 * age * (1 - age)))
        rows = rows.assign(error=np.hypot(rows.error, deviation), before=departure, after=departure)
        corrections = corrections.refitted(rows, LAYOUT, 12)
        assert deviation[1:].max() < 200
    assert np.std(tide - bias) < 0.1 * np.std(tide)
    assert deviation[1:].max() == pytest.approx(120, rel=0.05)


@pytest.mark.parametrize(
    ("observations", "complaint"),
    [
        ({"synthetic": [SONDES | {"hours": 13}]}, "Set 12 or less"),
        ({"synthetic": [SONDES | {"hours": 3}], "window_hours": 3}, "Remove window_hours"),
        ({"synthetic": [SONDES | {"bias": {"wind": 1}}]}, r"bias has \['wind'\]"),
        ({"synthetic": [{"kind": "sounder", "error": 1, "channels": [10]}]}, r"channels \[10\]"),
        ({"correct_bias": ["aircarft"]}, "Did you mean 'aircraft'"),
        ({"operators": {"warmth": "model.py"}}, "names no function"),
    ],
)
def test_bad_settings_are_refused(config, observations, complaint):
    with pytest.raises(hpcda.InputError, match=complaint):
        Inputs(hpcda.load_config(config, {"observations": observations}))
