import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from hpcda.data.grid import Grid
from hpcda.data.gridded import Frames
from hpcda.data.gridded.regridding import resample
from tests.gridded.weather import GRID, SEA, weather


@st.composite
def grids(draw):
    rows, poles = draw(st.integers(3, 14)), draw(st.booleans())
    lat = np.linspace(-90, 90, rows + 1)
    lon = (np.arange(2 * rows) + draw(st.sampled_from([0, 0.5]))) * 180 / rows
    return Grid.of(lat if poles else (lat[1:] + lat[:-1]) / 2, lon)


@given(grids(), grids())
def test_interpolation_is_scipys_also_across_the_meridian(source, target):
    values = np.random.default_rng(0).random(source.shape)
    around = np.concatenate([np.add(source.lon, turn) for turn in (-360, 0, 360)])
    theirs = RegularGridInterpolator((source.lat, around), np.tile(values, 3))
    lat, lon = target.nodes()
    expected = theirs((lat.clip(source.lat[0], source.lat[-1]), lon))
    np.testing.assert_allclose(resample(values, source, target).ravel(), expected, atol=1e-9)


def test_a_placeholder_never_leaks_into_the_sea():
    fields = Frames.of(weather(degrees=4).fillna(0), "a.nc", grid=GRID, regrid=True).fields
    clean = weather()
    np.testing.assert_allclose(fields.temperature, clean.temperature, atol=0.01)
    np.testing.assert_allclose(fields[SEA], clean[SEA], atol=0.01)
