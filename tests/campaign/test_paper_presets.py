"""The presets of the published experiments."""

import numpy as np
import pytest
import xarray as xr

import hpcda
from fixtures import official
from hpcda.downloads.official import OBJECTS
from hpcda.models.gencast import stand_ins
from hpcda.observations.operators import Terrain
from hpcda.observations.synthetic import SyntheticObservations
from hpcda.observations.synthetic.gridded import BeltNetwork
from hpcda.observations.synthetic.scattered import PointNetwork

NAMES = ["paper-blocks", "paper-stations"]
TIME = np.datetime64("2019-03-30")


def describe(networks, degrees=1):
    layout = stand_ins.channels(degrees).state
    return SyntheticObservations(networks, layout, np.ones(84), Terrain()).describe(TIME)


@pytest.mark.parametrize("name", NAMES)
def test_a_preset_has_the_later_settings_and_its_download(name):
    config = hpcda.load_config(name)
    assert (config.filter.particles, config.filter.n_eff) == (256, (50, 60))
    assert (config.sampler.steps, config.published.preset) == (32, name)
    files = {config.model.checkpoint, config.reference.path}
    assert files <= {f"cache:{key}" for key in OBJECTS[name]}


def test_the_stations_run_to_their_table(tmp_path, monkeypatch):
    """`benchmarks.safety.paper_sweep` runs every preset, with both filters."""
    official.fill_cache(tmp_path, frames=3)
    monkeypatch.setenv("HPCDA_CACHE", str(tmp_path))
    small = {"cycles": 1, "filter.particles": 3, "filter.n_eff": [1, 2], "free.members": 0}
    small |= {"sampler.steps": 1, "published.cycles": [1, 1], "output.report": False}
    folder = hpcda.run("paper-stations", tmp_path / "run", small)
    scores = hpcda.report(folder, brief=True)["published"]["scores"]
    analysis, truth = (xr.open_zarr(folder / f"{name}.zarr") for name in ("analysis", "reference"))
    assert [row["published_filter"] for row in scores] == [2.23, 1.72, 313, 1.64]
    for row in scores:
        error = analysis[row["variable"]].mean("member") - truth[row["variable"]]
        error = error.sel(level=row["level"]) if row["level"] else error
        assert row["filter"] == pytest.approx(float((error**2).mean() ** 0.5), rel=1e-3)


def test_the_stations_and_the_satellite_cover_what_the_authors_do():
    """Theirs: 6,054 stations, 4,828 of them north of the equator, and 33,898 profiles."""
    table = describe(hpcda.load_config("paper-stations").observations.synthetic)
    stations = table[table.variable == "2m_temperature"]
    assert (len(stations), (stations.lat > 0).sum()) == pytest.approx((6054, 4828), rel=0.02)
    assert not stations.duplicated(["lat", "lon"]).any()
    profiles = table[table.variable == "temperature"]
    assert len(profiles) == pytest.approx(13 * 33_898, rel=0.01)
    assert (profiles.lat.abs() <= 40).sum() == 13 * 81 * 360


def test_a_belts_track_crosses_the_equator_and_turns_at_the_poles():
    entry = {"variables": ["2m_temperature"], "error": 1, "latitude": 0, "width": 0.1}
    table = describe([BeltNetwork(**entry, orbits=1)], 15)
    track = {(90, 0), (45, 60), (-45, 120), (-90, 180), (-45, 240), (45, 300)}
    assert set(zip(table.lat, table.lon, strict=True)) == track | {
        (0, x) for x in range(0, 360, 15)
    }
    assert len(describe([BeltNetwork(**entry, orbits=0)], 15)) == 24


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("lat,lon\n10.5,20\n-5,-10\n", "utf-8"),
        ('"Latitude";"Longitude";"Elevation"\r\n10,5;20;3\r\n-5;350;7\r\n', "utf-8-sig"),
        ("lat\tlon\n10.5\t20\n-5\t350\n", "utf-16"),
    ],
)
def test_stations_may_be_a_list_of_positions(text, encoding, tmp_path):
    (tmp_path / "sites.csv").write_bytes(text.encode(encoding))
    entry = {"variables": ["2m_temperature"], "error": 1, "stations": str(tmp_path / "sites.csv")}
    table = describe([PointNetwork(**entry)], 30)
    assert table[["lat", "lon"]].to_numpy().tolist() == [[-5, 350], [10.5, 20]]
