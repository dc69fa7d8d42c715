"""Models of earth2studio. Its protocol is made of DataArrays, so most tests need no PyTorch."""

import re
import sys
import warnings

import numpy as np
import pytest
import xarray as xr

import hpcda
from fixtures.weathernext2 import START, example
from hpcda.data.variables import VARIABLES
from hpcda.models.earth2studio import ALOFT, SURFACE, channel_of
from hpcda.models.factory import load_model

HOUR = np.timedelta64(1, "h")
LABELS = ["z850", "t2m", "t500", "z500", "sst", "t850", "u10m"]  # in no order of ours
LAT, LON = np.linspace(90, -90, 7), np.arange(0, 360, 30.0)
DIMS = ("batch", "time", "lead_time", "variable", "lat", "lon")
FACTORY = """
import hpcda, numpy as np
from earth2studio.models.px import Persistence

def make(labels, history, climate):
    axes = {"lat": np.linspace(90, -90, 7), "lon": np.arange(0, 360, 30.0)}
    return hpcda.from_earth2studio(Persistence(labels, axes, history), climate=climate)
"""


class Marker:
    """It adds to each value a number that tells the variable, place and time it was taken for.

    It predicts rain too, and a later lead time, and turns the order of its variables round.
    """

    def __init__(self, labels=LABELS, leads=(-6, 0), lat=LAT, lon=LON, dims=DIMS, **others):
        axes = dict(zip(dims[2:], (np.array(leads) * HOUR, labels, lat, lon), strict=True))
        self.signature = xr.DataArray(np.empty((0, 0, *map(len, axes.values()))), axes, dims)
        self.outputs, self.forcing = ["tp06", *labels[::-1]], None
        vars(self).update(others)

    def input_coords(self):
        return self.signature

    def forcing_coords(self):
        return self.forcing

    def set_rng(self, seed, reset=True):
        self.rng = np.random.default_rng(seed)

    def output_coords(self, x):
        return x.reindex(lead_time=np.array([6, 12]) * HOUR, variable=self.outputs)

    def __call__(self, x):
        xr.align(x, self.signature, join="exact", exclude=DIMS[:2])
        assert x.dims == DIMS
        hours = (x.time + x.lead_time[-1] - START) / HOUR
        number = x["variable"].copy(data=[LABELS.index(name) for name in x["variable"].values])
        y = 2 * x.isel(lead_time=-1, drop=True) - x.isel(lead_time=0, drop=True)
        y = y.fillna(0) + number + x.lat / 10 + x.lon % 360 / 100 + hours.drop_vars("lead_time")
        y = xr.concat([y + self.rng.normal(), -y], "lead_time").transpose(*DIMS)
        return self.output_coords(y.assign_coords(lead_time=np.array([6, 12]) * HOUR))


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    example(30, 5).to_netcdf(path := tmp_path_factory.mktemp("earth2studio") / "frames.nc")
    return path


@pytest.fixture(scope="module")
def library():
    with warnings.catch_warnings():
        return pytest.importorskip("earth2studio.models.px", reason="needs the extra earth2studio")


def assert_marks(model, lat=LAT):
    """One step of a `Marker`, by names and coordinates. `lat` is where each row's mark is from."""
    fields = example(30, 2).isel(batch=0).sel(level=[500, 850])
    particle = model.layout.stack(fields)
    states = model.next_states([particle] * 2, START + 30 * HOUR, [3, 4])
    found = model.layout.unstack(states, ["member"])
    noise = xr.DataArray([np.random.default_rng(seed).normal() for seed in (3, 4)], dims="member")
    fields = fields.sel(lat=lat[::-1])
    newer, older = fields.isel(time=-1), fields.isel(time=-model.frames)
    channels = [
        ("geopotential", 850),
        ("2m_temperature", None),
        ("temperature", 500),
        ("geopotential", 500),
        ("sea_surface_temperature", None),
        ("temperature", 850),
        ("10m_u_component_of_wind", None),
    ]
    assert set(model.layout.channels) == set(channels)
    for number, (name, level) in enumerate(channels):
        expected = 2 * newer[name] - older[name] + number + fields.lat / 10 + fields.lon / 100
        pair = (
            x.sel(level=level) if level else x
            for x in (found[name], (expected + 24 + noise).transpose(*found[name].dims))
        )
        np.testing.assert_allclose(*pair, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    "options", [{}, {"leads": (0,)}, {"lat": LAT[::-1], "lon": np.arange(-180, 180, 30.0)[::-1]}]
)
def test_every_value_meets_its_variable_place_time_and_seed(options):
    model = hpcda.from_earth2studio(Marker(**options))
    assert (model.frames, model.step) == (len(options.get("leads", "ab")), 6 * HOUR)
    assert model.grid == hpcda.Grid.equiangular(30)
    assert_marks(model)


def test_a_south_pole_that_the_model_leaves_out_takes_the_row_beside_it():
    model = hpcda.from_earth2studio(Marker(lat=LAT[:-1]))
    assert model.grid == hpcda.Grid.equiangular(30)
    fields = example(30, 2).isel(batch=0).fillna(280)
    (state,) = model.next_states([model.layout.stack(fields)], START, [1])
    whole = hpcda.from_earth2studio(Marker()).next_states([model.layout.stack(fields)], START, [1])
    np.testing.assert_array_equal(state, whole[0, [1, 1, 2, 3, 4, 5, 6]])


def test_the_climate_gives_the_scales_and_the_ground(frames):
    model = hpcda.from_earth2studio(Marker(), climate=frames)
    sea, index = (
        example(30, 5).sea_surface_temperature[0, 0],
        model.layout.channels_of(SURFACE["sst"]),
    )
    assert model.mean[index] == pytest.approx(float(sea.mean()))
    assert model.stddev[index] == pytest.approx(float(sea.std()), rel=1e-4)
    assert model.orography[0] == pytest.approx(2300)
    assert hpcda.from_earth2studio(Marker(), climate=frames, stddev=2).stddev == 2
    with pytest.raises(hpcda.InputError, match=r"climate: .* lacks total_column_water_vapour"):
        hpcda.from_earth2studio(Marker(["t2m", "tcwv"]), climate=frames)


def test_a_number_is_a_level_only_after_a_variable_aloft():
    assert channel_of("u10") == ("u_component_of_wind", 10)
    assert channel_of("u100m") == ("100m_u_component_of_wind", None)
    assert channel_of("stl1") == ("stl1", None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": ["z500", "t850", "t500"]}, "no geopotential at 850 hPa"),
        ({"leads": (-12, -6, 0)}, "at -12, -6, 0, 6 hours"),
        ({"leads": (-12, 0)}, "at -12, 0, 6 hours"),
        ({"dims": (*DIMS[:4], "y", "x")}, "needs a latitude-longitude grid"),
        ({"outputs": LABELS[1:]}, "reads z850 but predicts none"),
        ({"output_coords": lambda x: x[..., ::2]}, "on the grid it reads"),
        ({"forcing": xr.DataArray()}, "forcing from outside"),
        ({"signature": (xr.DataArray(),) * 2}, "several arrays"),
        ({"signature": {"lat": LAT}}, r"earth2studio 0\.x.* pip install"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(options, message):
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.from_earth2studio(Marker(**options))


def test_an_absent_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(hpcda.InputError, match=r"pip install '\.\[earth2studio\]'"):
        load_model("earth2studio", {"model": "FCN3", "climate": "start.nc"})


def test_the_names_and_units_are_those_of_its_lexicon(library):
    from earth2studio.lexicon import ARCO_ERA5Lexicon
    from earth2studio.lexicon.base import E2STUDIO_VOCAB

    for label in [*SURFACE, *(f"{letter}500" for letter in ALOFT), "u100"]:
        name, level = channel_of(label)
        if label not in ("tp06", "r500"):  # that store has neither
            assert ARCO_ERA5Lexicon.VOCAB[label] == f"{name}::{level or ''}"
        if name in VARIABLES:
            assert re.findall(r"\((.*?)\)", E2STUDIO_VOCAB[label])[-1] == VARIABLES[name].units


def test_a_model_in_pytorch_passes_its_handshakes(library, frames):
    import torch
    from earth2studio.grids import LatLonGrid
    from earth2studio.models.batch import batch_func
    from earth2studio.models.px.utils import PrognosticMixin
    from earth2studio.utils import coord_array, coord_array_like, handshake_dataarray
    from earth2studio.utils.cupy import from_torch

    class TorchMarker(torch.nn.Module, PrognosticMixin):
        """As `Marker`, but by position, as a network is."""

        stochastic, set_rng = True, Marker.set_rng

        def input_coords(self):
            axes = {"lead_time": np.array([-6, 0]) * HOUR, "variable": np.array(LABELS)}
            return coord_array(DIMS, axes, dynamic=DIMS[:2], grid=LatLonGrid(LAT, LON))

        def output_coords(self, x):
            handshake_dataarray(x, self.input_coords())
            return coord_array_like(x, {"lead_time": np.array([6 * HOUR])})

        @batch_func()
        def __call__(self, x):
            tensor, axes = x.e2s.to_torch()
            marks = np.arange(7)[:, None, None] + LAT[:, None] / 10 + LON / 100
            marks += (axes["time"][0] - START) / HOUR + self.rng.normal()
            y = 2 * tensor[:, :, 1:] - tensor[:, :, :1] + torch.from_numpy(marks)
            return from_torch(y, self.output_coords(x), backend="torch")

    model = hpcda.from_earth2studio(TorchMarker(), climate=frames, device="cpu")
    assert_marks(model)
    hpcda.check_model(model)


@pytest.mark.parametrize("history", [1, 2])
def test_its_persistence_runs_a_campaign(library, frames, tmp_path, history):
    (tmp_path / "model.py").write_text(FACTORY)
    # A model that changes nothing gains no spread, so it starts from an ensemble.
    start = example(30, 5).isel(time=[0, 1])
    noise = np.random.default_rng(0).normal(0, 3, (24, *start.temperature.shape))
    noise = xr.DataArray(noise.astype("f4"), dims=("number", *start.temperature.dims))
    members = start.assign(temperature=start.temperature + noise).assign_coords(number=range(24))
    members.to_netcdf(tmp_path / "start.nc")
    options = {"labels": LABELS, "history": history, "climate": str(frames)}
    config = {
        "cycles": 3,
        "model": {"factory": f"{tmp_path}/model.py:make", "options": options},
        "reference": {"path": str(frames)},
        "initial": {"path": str(tmp_path / "start.nc"), "time": "2024-10-07T00:00"},
        "observations": {
            "synthetic": [{"kind": "grid", "variables": ["temperature"], "stride": 1, "error": 0.1}]
        },
        "filter": {"particles": 24},
    }
    folder = hpcda.run(config, tmp_path / "run", no_report=True)
    analysis, free, truth = (
        hpcda.open_store(folder / f"{name}.zarr") for name in ("analysis", "free", "reference")
    )
    mean = members.temperature.sel(level=[500, 850]).mean("number")[0, 1]
    np.testing.assert_allclose(free.temperature_mean[-1], mean, rtol=1e-6)
    ours, unguided = (abs(x.temperature_mean - truth.temperature).mean() for x in (analysis, free))
    assert ours < 0.8 * unguided


def test_a_model_is_found_by_its_name(library, frames):
    arguments = {"variable": ["msl", "t2m"], "domain_coords": "latlon-1.5deg"}
    options = {"model": "Persistence", "climate": str(frames), "arguments": arguments}
    model = load_model("earth2studio", options)
    assert model.variables == ("mean_sea_level_pressure", "2m_temperature")
    assert model.grid == hpcda.Grid.equiangular(1.5)
    hpcda.check_model(model)
    for changes, message in [
        ({"model": "FCN4"}, "Did you mean 'FCN"),
        ({"package": "absent"}, "absent is no folder"),
    ]:
        with pytest.raises(hpcda.InputError, match=message):
            load_model("earth2studio", options | changes)
