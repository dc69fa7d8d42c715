import argparse
import shutil
import sys
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from hpcda.cli import simulate as command
from hpcda.data import simulation
from hpcda.data.atmosphere import Atmosphere, atmosphere_of
from hpcda.data.simulation import simulate
from hpcda.errors import InputError, RunError

EARTH_RADIUS = 6.371e6
EARTH_ROTATION = 7.292e-5
DRY_AIR_CONSTANT = 287.0
SIN_LAT, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(32)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    pytest.importorskip("dinosaur")

    def run(**options):
        path = tmp_path_factory.mktemp("simulation") / "series.nc"
        return xr.load_dataset(simulate(path, **{"days": 2, "spin_up_days": 0, **options}))

    return run


@pytest.fixture(scope="module")
def series(run):
    return run()


@pytest.fixture(scope="module")
def truth():
    return xr.load_dataset(files("hpcda") / "demo" / "truth.nc").astype(float)


@pytest.fixture(params=[-1, 1], ids=["south", "north"])
def mid_latitudes(request, truth):
    return truth.sel(lat=slice(*sorted([30 * request.param, 60 * request.param])))


def eddies(field):
    return field - field.mean("lon")


def zonal_gradient(field):
    """∂/∂x in 1/m, by Fourier transform along the last axis."""
    spectrum = np.fft.rfft(field.values)
    derivative = np.fft.irfft(1j * np.arange(spectrum.shape[-1]) * spectrum)
    return field.copy(data=derivative) / (EARTH_RADIUS * np.cos(np.radians(field.lat)))


def test_layout(series):
    assert {name: (field.dims, field.units) for name, field in series.items()} == {
        "surface_pressure": (("time", "lat", "lon"), "Pa"),
        "temperature": (("time", "level", "lat", "lon"), "K"),
        "u_component_of_wind": (("time", "level", "lat", "lon"), "m s-1"),
        "v_component_of_wind": (("time", "level", "lat", "lon"), "m s-1"),
    }
    assert all(field.dtype == np.float32 for field in series.values())
    np.testing.assert_array_equal(series.time, xr.date_range("2000-01-01", periods=4, freq="12h"))
    np.testing.assert_array_equal(series.level, [250, 500, 850])
    np.testing.assert_allclose(series.lat, np.degrees(np.arcsin(SIN_LAT)))
    np.testing.assert_allclose(series.lon, np.arange(64) * 360 / 64)


def test_a_seed_repeats_and_spin_up_only_drops_frames(run, series):
    later = run(days=1, spin_up_days=1).drop_vars("time")
    xr.testing.assert_equal(later, series.isel(time=[2, 3]).drop_vars("time"))


def test_seeds_differ(run, series):
    assert (run(days=1, seed=2**32 - 1) - series).temperature.std() > 0.1


def test_packing_loses_half_a_step_at_most(run, series):
    packed = run(days=1, pack=True)
    for name, field in packed.items():
        assert field.encoding["dtype"] == np.int16 and field.encoding["zlib"]
        assert abs(field - series[name]).max() < (0.25 if name == "surface_pressure" else 0.003)


def test_mass_is_conserved(series, truth):
    for fields in (series, truth):
        mean = fields.surface_pressure.astype(float).mean("lon").values @ GAUSS_WEIGHTS / 2
        np.testing.assert_allclose(mean, 1e5, atol=1)


def test_a_blow_up_is_reported_and_keeps_the_old_file(run, tmp_path, monkeypatch):
    healthy, factors = Atmosphere.fields, iter([1, 1, np.nan])
    monkeypatch.setattr(
        Atmosphere, "fields", lambda self, state: healthy(self, state) * next(factors)
    )
    path = tmp_path / "series.nc"
    path.write_text("old")
    with pytest.raises(RunError, match="blew up on day 2"):
        simulate(path, days=2, spin_up_days=0)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_truth_is_physical(truth):
    assert truth.sizes["time"] == 32
    assert 190 < truth.temperature.min() < truth.temperature.max() < 310
    assert 92e3 < truth.surface_pressure.min() < truth.surface_pressure.max() < 106e3
    assert np.hypot(truth.u_component_of_wind, truth.v_component_of_wind).max() < 100
    assert (truth.temperature.mean("lon").diff("level") > 0).all()


def test_truth_has_westerly_jets_and_moving_eddies(mid_latitudes):
    jet = mid_latitudes.u_component_of_wind.sel(level=250).mean(["time", "lon"])
    assert jet.min() > 0 and 20 < jet.max() < 45
    v = mid_latitudes.v_component_of_wind.sel(level=250)
    assert v.std() > 5
    assert 0.2 < v.diff("time").std() / v.std() < 1


def test_truth_eddies_carry_heat_poleward(mid_latitudes):
    low = eddies(mid_latitudes.sel(level=850))
    assert (low.v_component_of_wind * low.temperature * np.sign(low.lat)).mean() > 3


def test_truth_is_in_thermal_wind_balance(mid_latitudes):
    """f (v₂₅₀ - v₈₅₀) = R ∫ ∂T/∂x d ln p."""
    v = mid_latitudes.v_component_of_wind
    coriolis = 2 * EARTH_ROTATION * np.sin(np.radians(v.lat))
    shear = eddies(v.sel(level=250) - v.sel(level=850)) * coriolis
    gradient = zonal_gradient(mid_latitudes.temperature)
    balance = DRY_AIR_CONSTANT * gradient.assign_coords(level=np.log(v.level)).integrate("level")
    assert xr.corr(shear, balance) > 0.9
    assert 0.75 < shear.std() / balance.std() < 1.25


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("series.nc", {"days": 0}, "days is 0"),
        ("series.nc", {"days": 1.5}, "whole number"),
        ("series.nc", {"days": 10**9}, "from 1 to 36500"),
        ("series.nc", {"days": 1, "seed": -1}, "seed is -1"),
        ("series.nc", {"days": 1, "seed": 2**32}, "seed is 4294967296"),
        ("series.nc", {"days": 1, "spin_up_days": -1}, "spin_up_days is -1"),
        ("absent/series.nc", {"days": 1}, "no folder"),
        (".", {"days": 1}, "not a regular file"),
    ],
)
def test_bad_input_is_refused(tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        simulate(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_a_full_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    with pytest.raises(InputError, match="1 MB free"):
        simulate(tmp_path / "series.nc", days=100)


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dinosaur", None)
    atmosphere_of.cache_clear()
    with pytest.raises(InputError, match=r"hpcda\[simulate\]"):
        simulate(tmp_path / "series.nc", days=1)


def test_the_command_passes_its_options(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(simulation, "simulate", lambda *path, **keys: calls.append((*path, keys)))
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    path = tmp_path / "series.nc"
    command.main(parser.parse_args([str(path), "--days", "3", "--seed", "5", "--pack"]))
    assert calls == [(path, {"days": 3, "seed": 5, "pack": True})]
