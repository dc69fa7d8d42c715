import json

import jax
import numpy as np
import pandas as pd
import pytest

from hpcda.data.grid import Grid
from hpcda.data.layout import Layout
from hpcda.observations.instruments import radiative_transfer as transfer
from hpcda.observations.instruments.sounder import CHANNELS, Sounder
from hpcda.observations.operators.columns import Columns
from hpcda.observations.readers import read_observations
from hpcda.observations.status import Status

GENCAST = 50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000
TESTBED = 25, 95, 200, 340, 510, 685, 835, 950
ATMS = CHANNELS["atms"]
SOUNDER = Sounder()
CLEAR_SEA = {1: 190, 2: 160, 3: 225, 16: 235, 17: 278, 18: 276, 19: 270, 20: 264, 21: 257, 22: 250}
CLEAR_LAND = CLEAR_SEA | {1: 280, 2: 278, 3: 277, 16: 282, 17: 286}
MHS = {1: 235, 2: 278, 3: 250, 4: 264, 5: 276}


def layout_of(levels):
    return Layout(Grid.equiangular(90), (), ("specific_humidity", "temperature"), tuple(levels))


def view(channels=ATMS, **columns):
    usual = {"time": pd.Timestamp("2020"), "lat": 10.0, "lon": 0.0, "station": "npp"}
    usual |= {"sensor": "atms", "zenith": 0.0, "ground": 0.0, "land": 0.0}
    usual |= {"value": 250.0, "flagged": False, "channel": np.array(channels, float)}
    return pd.DataFrame(usual | columns).astype({"sensor": "category"})


def usual_air(levels):
    share = np.array(levels) / 1013.25
    return np.maximum(288 * share**0.19, 217), np.maximum(8e-3 * share**3.3, 3e-6)


def inputs(levels, temperature, humidity, reports):
    layout = layout_of(levels)
    column = np.concatenate(np.broadcast_arrays(humidity, temperature, levels)[:2])
    return Columns.of(SOUNDER, reports, layout), np.broadcast_to(np.float32(column), layout.shape)


call = jax.jit(lambda operator, state: operator(state))


def predict(levels, temperature, humidity, **columns):
    return np.asarray(call(*inputs(levels, temperature, humidity, view(**columns))))


def rejected(values, status=Status.CLOUDY, **columns):
    """The channels of a view with these values, and harmless ones elsewhere."""
    values = dict.fromkeys(CHANNELS[columns.get("sensor", "atms")], 250) | values
    reports = view(list(values), value=list(values.values()), **columns)
    return sorted(reports["channel"][SOUNDER.faults(reports)[status]])


def test_thirteen_levels_agree_with_crtm(real_data):
    case = json.loads((real_data / "satellites" / "crtm_case.json").read_text())
    at, logs = np.log(GENCAST), np.log(case["layers_hPa"])
    ratio = np.exp(np.interp(at, logs, np.log(case["mixing_ratio_g_per_kg"]))) / 1000
    air = np.interp(at, logs, case["temperature_K"]), ratio / (1 + ratio)
    found = predict(GENCAST, *air, zenith=case["zenith_degrees"], ground=-698.0, land=0.46)
    error = pd.Series(found - np.array(case["atms_K"])[np.array(ATMS) - 1], ATMS)
    assert error[[7, 8, 9]].abs().max() < 1
    assert error[[19, 20, 21, 22]].abs().max() < 1.5


def test_isothermal_air_shows_its_temperature_less_the_reflected_sky():
    temperature, humidity = np.full((10, 40), 250, np.float32), np.full((10, 40), 1e-4, np.float32)
    ones, emissivity = np.ones(10, np.float32), 0.6
    view = np.arange(10), 1.5 * ones, 700 * ones, emissivity * ones
    found = jax.jit(transfer.brightness)(temperature, humidity, *view)
    depths = transfer.optical_depths(transfer.coefficients(), temperature, humidity, 1.5)
    twice = np.exp(-2 * depths[:, transfer.CENTRES < 700].sum(axis=1))
    assert twice.max() > 0.5
    np.testing.assert_allclose(found, 250 - (1 - emissivity) * twice * (250 - 2.73), atol=1e-3)


def test_the_limb_is_darker_by_the_lapse_over_the_log_of_the_secant():
    nadir, limb, other_limb = (
        predict(GENCAST, *usual_air(GENCAST), zenith=zenith) for zenith in (0.0, 60.0, -60.0)
    )
    np.testing.assert_array_equal(limb, other_limb)
    assert (limb < nadir).all()
    # Where the depth goes as p^n and temperature as p^0.19, brightness goes as secant^(-0.19 / n).
    power = -0.19 * np.log(2) / np.log(limb / nadir)
    assert (
        4.3 < power[ATMS.index(20)] < 5.3
    )  # humidity's 3.3, the path's 1, and a little broadening


def test_any_levels_in_any_order_see_the_same_air():
    fine = tuple(range(1000, 0, -20))
    found = [predict(levels, *usual_air(levels)) for levels in (fine, GENCAST, TESTBED)]
    np.testing.assert_allclose(found[1], found[0], atol=0.3)
    np.testing.assert_allclose(found[2], found[0], atol=1)


def test_air_under_the_ground_is_not_seen():
    temperature, humidity = usual_air(GENCAST)
    changed = temperature + 30 * (np.array(GENCAST) > 700)
    high, low = (
        predict(GENCAST, changed, humidity, ground=ground)
        - predict(GENCAST, temperature, humidity, ground=ground)
        for ground in (4000.0, np.nan)
    )
    assert np.abs(high).max() < 1e-3 and low[0] > 3


def test_slopes_are_finite_for_negative_humidity_and_rows_that_are_not_explained():
    reports = view([1, 7, 20, np.nan], zenith=[0, np.nan, 90, 0], ground=np.nan, land=np.nan)
    temperature, humidity = (np.tile(np.float32(field), (4, 1)) for field in usual_air(GENCAST))
    humidity[:, 6:9] = -1e-3, 0, 1e-30

    def total(columns):  # not through `Columns`, which would hide a NaN
        columns = columns | {"level": np.array(GENCAST)}
        return SOUNDER.measure(columns, SOUNDER.metadata(reports)).sum()

    slopes = jax.jit(jax.grad(total))({"temperature": temperature, "specific_humidity": humidity})
    assert all(np.isfinite(field).all() and field.any() for field in slopes.values())


@pytest.mark.parametrize(
    ("levels", "explained"),
    [
        (GENCAST, ATMS),
        (TESTBED, ATMS),
        (GENCAST[3:], (6, 18, 19, 20, 21, 22)),
        ((50, 100, 200, 300), (9,)),
        ((50, 1000), ()),
    ],
)
def test_it_explains_the_channels_whose_weight_the_levels_hold(levels, explained):
    reports = view(range(1, 23))
    assert tuple(reports["channel"][SOUNDER.explains(reports, layout_of(levels))]) == explained


def test_it_needs_a_known_sensor_and_a_possible_zenith():
    reports = view([7] * 6, zenith=[-60, np.nan, 85, 0, 0, 0])
    reports["sensor"] = pd.Categorical(["atms", "atms", "atms", "mhs", "hirs", None])
    assert list(SOUNDER.explains(reports, layout_of(GENCAST))) == [True] + 5 * [False]
    assert not any(rows.any() for rows in SOUNDER.faults(reports).values())


def test_levels_rise_towards_the_lines_and_humidity_errors_are_enlarged():
    level = SOUNDER.level(view())
    assert (np.diff(level[:4]) < 0).all() and (np.diff(level[4:]) < 0).all()
    twins = view([20, 4], sensor=["atms", "mhs"])
    np.testing.assert_allclose(SOUNDER.error(twins), 2 * np.sqrt([5, 3]))
    assert (SOUNDER.error(view()) < SOUNDER.scale(view())).all()


@pytest.mark.parametrize(
    ("values", "columns", "channels"),
    [
        (CLEAR_SEA, {}, []),
        (CLEAR_SEA | {2: 174, 16: 245}, {}, [6, 18, 19]),
        (CLEAR_SEA | {2: 200}, {}, [6, 7, 18, 19, 20, 21]),
        (CLEAR_SEA | {2: 200}, {"land": np.nan}, [6, 7, 18, 19, 20, 21]),
        (CLEAR_SEA | {1: 245, 2: 240, 3: 245}, {"lat": -70.0}, []),  # sea ice
        (CLEAR_LAND, {"land": 1.0}, []),
        (CLEAR_LAND, {"land": np.nan}, []),
        (CLEAR_LAND | {3: 265, 16: 260}, {"land": 1.0}, [6, 7, 18, 19, 20, 21]),
        (CLEAR_LAND | {1: 240, 3: 235, 16: 210}, {"land": 1.0}, []),  # snow
        (MHS, {"sensor": "mhs"}, []),
        (MHS | {1: 270, 2: 255}, {"sensor": "mhs"}, [4, 5]),
        (MHS | {3: 225, 4: 215, 5: 200}, {"sensor": "mhs"}, [3, 4, 5]),
    ],
)
def test_cloud_and_rain_spoil_the_low_channels(values, columns, channels):
    assert rejected(values, **columns) == channels


def test_high_ground_and_dry_air_show_the_surface():
    surface = Status.SEES_SURFACE
    assert rejected(CLEAR_LAND, surface, land=1.0) == []
    assert rejected(CLEAR_LAND, surface, land=1.0, ground=1500.0) == [6, 18]
    assert rejected(CLEAR_LAND, surface, land=1.0, ground=5000.0) == [6, 7, 18, 19, 20, 21]
    assert rejected(MHS | {5: 266}, surface, sensor="mhs", lat=-60.0) == [5]
    assert rejected(MHS | {3: 233, 4: 231, 5: 219}, surface, sensor="mhs", lat=-72.0) == [3, 4, 5]


def test_only_sound_rows_of_the_same_view_bear_witness():
    def cloudy(**columns):
        reports = view([1, 2, 7], **{"value": [190, 200, 235]} | columns)
        return SOUNDER.faults(reports.set_axis([5, 5, 0]))[Status.CLOUDY][-1]

    assert cloudy() and cloudy(station=None)
    assert not cloudy(lon=[1, 1, 0]) and not cloudy(station=["a", "a", "b"])
    assert not cloudy(flagged=[False, True, False]) and not cloudy(value=[190, 999, 235])
    assert rejected({7: 0, 8: np.inf, 9: np.nan}, Status.IMPOSSIBLE_VALUE) == [7, 8]


@pytest.mark.parametrize("channels", [[], [7], [20], [6, 7, 8, 9]])
def test_rows_without_window_channels_stay(channels):
    assert not any(rows.any() for rows in SOUNDER.faults(view(channels)).values())


def test_real_storms_over_africa_are_screened(real_data):
    pytest.importorskip("eccodes")
    reports = read_observations(real_data / "satellites" / "atms_201.bufr")
    is_cloudy = SOUNDER.faults(reports.assign(ground=500.0, land=1.0))[Status.CLOUDY]
    is_low = reports["channel"] == 18
    assert 0.2 < is_cloudy[is_low].mean() < 0.5
    assert (
        reports["value"][is_low].min() < 200 and reports["value"][is_low & ~is_cloudy].min() > 260
    )
