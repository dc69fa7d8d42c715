from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from hpcda.data.grid import Grid
from hpcda.data.layout import Layout
from hpcda.errors import InputError
from hpcda.observations.operators import Terrain, report_operator, report_scales, unobservable

U, V, Q, SST = "u_component_of_wind", "v_component_of_wind", "specific_humidity", "sea_temperature"
SURFACE = "2m_temperature", f"10m_{U}", f"10m_{V}", SST, "surface_pressure"
POLES = Grid.equiangular(15)
GAUSSIAN = Grid.of(
    np.degrees(np.arcsin(np.polynomial.legendre.leggauss(12)[0])), np.arange(7.5, 360, 15)
)
NO_TERRAIN = Terrain()
LAYOUT = Layout(POLES, SURFACE, ("temperature", U, V, Q), (300, 500, 850, 1000))
apply = jax.jit(lambda operator, state: operator(state))
gradient = jax.jit(jax.grad(lambda state, operator, weights: operator(state) @ weights))


def table(variable, lat, lon, level=np.nan, elevation=np.nan):
    names = "variable", "lat", "lon", "level", "elevation"
    columns = np.broadcast_arrays(np.atleast_1d(variable), lat, lon, level, elevation)
    return pd.DataFrame(dict(zip(names, columns, strict=True))).astype({"variable": "category"})


def state_of(layout, **fields):
    state = np.random.default_rng(0).normal(size=layout.shape).astype(np.float32)
    for name, values in fields.items():
        state[..., layout.channels_of(name)] = values
    return state


def observe(state, *report, layout=LAYOUT, terrain=NO_TERRAIN, **more):
    reports = table(*report, **more)
    return np.asarray(apply(report_operator(reports, layout, terrain, 16), state))[: len(reports)]


@given(
    grid=st.sampled_from([POLES, GAUSSIAN]),
    levels=st.permutations(LAYOUT.levels),
    north=st.floats(-1, 1),
    lon=st.floats(-180, 360) | st.sampled_from([-180, -1e-14, 179.9, 180, 359.9, 360]),
    level=st.floats(300, 1000),
)
def test_points_are_scipys_interpolation_in_degrees_and_log_pressure(
    grid, levels, north, lon, level
):
    layout, lat = replace(LAYOUT, grid=grid, levels=tuple(levels)), north * grid.lat[-1]
    state = state_of(layout)
    field = state[..., layout.channels_of("temperature")][..., np.argsort(levels)]
    thrice = np.concatenate([np.add(grid.lon, turn) for turn in (-360, 0, 360)])
    axes = grid.lat, thrice, np.log(sorted(levels))
    scipys = RegularGridInterpolator(axes, np.tile(field, (1, 3, 1)), bounds_error=False)
    ours = observe(state, "temperature", lat, lon, level, layout=layout)
    np.testing.assert_allclose(ours, scipys([lat, lon, np.log(level)]), atol=1e-3)


@pytest.mark.parametrize(
    "grid", [Grid.equiangular(3), Grid.of(np.arange(-88.5, 90, 3), range(360))]
)
def test_smooth_fields_and_winds_are_right_at_and_near_the_poles(grid):
    def exact(lat, lon):
        """The Cartesian x, and the east and north components of a rotation about that axis."""
        lat, lon = np.radians(lat), np.radians(lon)
        return np.cos(lat) * np.cos(lon), -np.sin(lat) * np.cos(lon), np.sin(lon)

    layout = replace(LAYOUT, grid=grid)
    x, u, v = (field.reshape(*grid.shape, 1) for field in exact(*grid.nodes()))
    state = state_of(layout, **{"temperature": x, U: u, V: v, f"10m_{U}": u, f"10m_{V}": v})
    lat, lon = np.array([90, 89.6, 88.5, -88.6, -89.9, -90]), np.array([40, -179, 0, 359, 200, 77])
    x, u, v = exact(lat, lon)
    expected = {"temperature": x, U: u, f"10m_{V}": v, "wind_speed": np.hypot(u, v)}
    for name, values in expected.items():
        ours = observe(state, name, lat, lon, 600, layout=layout)
        np.testing.assert_allclose(ours, values, atol=1e-3, err_msg=name)


def test_land_without_weight_spoils_neither_value_nor_gradient():
    layout = Layout(POLES, (SST,), (), ())
    state = np.full(layout.shape, np.nan, np.float32)
    state[6, 2:4, 0] = 280, 290  # the equator, at 30° and 45° east
    reports = table(SST, [0, 1e-6, 0, 1], [30, 45.00001, 33, 33])
    operator = report_operator(reports, layout, NO_TERRAIN, 5)
    np.testing.assert_allclose(apply(operator, state), [280, 290, 282, np.nan, 0], rtol=1e-6)
    expected = np.zeros(layout.shape)
    expected[6, 2:4, 0] = 1.8, 1.2
    np.testing.assert_allclose(
        gradient(state, operator, np.float32([1, 1, 1, 0, 1])), expected, 1e-6
    )


def test_a_station_above_the_models_ground_is_colder_and_has_less_pressure():
    state = state_of(LAYOUT, **{"2m_temperature": 280, "surface_pressure": 89875})
    terrain = Terrain(np.broadcast_to(1000 + 10 * np.array(POLES.lat)[:, None], POLES.shape))
    heights = {"elevation": [2000, 0, np.nan]}
    ours = observe(state, "2m_temperature", [0, 20, 0], 7, terrain=terrain, **heights)
    np.testing.assert_allclose(ours, [273.5, 287.8, 280], atol=1e-3)
    ours = observe(state, "surface_pressure", 0, 7, terrain=terrain, **heights)
    np.testing.assert_allclose(ours, [79495, 101325, 89875], atol=2)  # the standard atmosphere
    np.testing.assert_allclose(observe(state, "2m_temperature", 0, 7, **heights), 280, atol=1e-3)


def test_wind_speed_is_that_of_the_interpolated_wind_and_has_a_gradient_in_a_calm():
    state = state_of(LAYOUT, **{f"10m_{U}": 3, f"10m_{V}": -4, U: 0, V: 0})
    state[:, 0, LAYOUT.channels_of(f"10m_{U}")] = -3
    ours = observe(state, ["10m_wind_speed"] * 2 + ["wind_speed"], 10, [100, -7.5, 3], 700)
    np.testing.assert_allclose(ours, [5, 4, 0], atol=1.1e-3)
    operator = report_operator(table("wind_speed", 10, 3, 700), LAYOUT, NO_TERRAIN, 16)
    assert np.isfinite(gradient(state, operator, jnp.ones(16))).all()


@pytest.mark.parametrize(
    ("celsius", "vapour", "level"),  # the tabulated saturation pressure over water, in hPa
    [(30, 42.47, 1000), (20, 23.39, 925), (0, 6.112, 700), (-20, 1.256, 500), (-40, 0.189, 300)],
)
def test_dew_points_match_the_table_of_vapour_pressures(celsius, vapour, level):
    water, air = 18.015 * vapour, 28.964 * (level - vapour)
    state = state_of(LAYOUT, **{Q: water / (water + air)})
    ours = observe(state, "dewpoint_temperature", 12, 181, level)
    np.testing.assert_allclose(ours, 273.15 + celsius, atol=0.05)


def test_a_stations_dew_point_is_read_at_the_pressure_of_its_height():
    state = state_of(LAYOUT, **{Q: [1e-4, 1e-3, 5e-3, 1e-2]})
    aloft = observe(state, "dewpoint_temperature", 5, 5, [850, 700])  # at 1457 m and 3012 m
    terrain = Terrain(np.full(POLES.shape, 3012.0))
    ours = observe(
        state, "2m_dewpoint_temperature", 5, 5, elevation=[1457, np.nan], terrain=terrain
    )
    np.testing.assert_allclose(ours, aloft, atol=0.01)


def test_negative_humidity_is_very_dry_air():
    state = state_of(LAYOUT, **{Q: -1e-3})
    operator = report_operator(table("dewpoint_temperature", 10, 3, 700), LAYOUT, NO_TERRAIN, 16)
    assert 180 < apply(operator, state)[0] < 200
    assert np.isfinite(gradient(state, operator, jnp.ones(16))).all()


@pytest.mark.parametrize("grid", [POLES, GAUSSIAN])
def test_the_gradient_is_the_finite_difference_and_fills_the_support(grid):
    layout, random = replace(LAYOUT, grid=grid), np.random.default_rng(1)
    names = ["temperature", U, "wind_speed", "10m_wind_speed", "dewpoint_temperature", SST]
    lat, lon = [90, -89, 30, 12, -50, 44], [10, 359, 45, -179, 180, 3]
    operator = report_operator(table(names, lat, lon, 640), layout, NO_TERRAIN, 16)
    state = state_of(layout, **{Q: 5e-3})
    direction = state_of(layout, **{Q: 5e-3 * random.normal(size=(*grid.shape, 4))})[::-1, ::-1]
    ahead, behind = (apply(operator, state + step * direction) for step in (0.01, -0.01))
    slopes = np.array([gradient(state, operator, row) for row in np.eye(16, dtype=np.float32)])
    ours = np.tensordot(slopes, direction, 3)
    np.testing.assert_allclose(ours, (ahead - behind) / 0.02, rtol=0.01, atol=3e-3)
    assert np.all(ours[:6] != 0)
    np.testing.assert_array_equal(operator.support(grid), np.flatnonzero(slopes.any(axis=(0, 3))))


def test_any_reports_give_the_same_shapes():
    mixed = table(["wind_speed", "2m_temperature"], 3, 4, 500, 10)
    operators = [report_operator(mixed[:count], LAYOUT, NO_TERRAIN, 4) for count in (0, 1, 2)]
    first, *others = (
        jax.tree.flatten(jax.tree.map(jax.typeof, operator)) for operator in operators
    )
    assert others == [first, first]


def test_what_the_model_cannot_observe_is_named_and_refused():
    layout = Layout(POLES, ("2m_temperature",), ("temperature", U, Q), (500, 850))
    names = ["wind_speed", "2m_dewpoint_temperature", *["temperature"] * 4, "2m_temperature"]
    reports = table(names, 0, 0, [500, np.nan, 499, 851, np.nan, 850, 2])
    reasons = [reason.split(" ")[0] for reason in unobservable(reports, layout)]
    assert reasons == ["variable"] * 2 + ["level"] * 3 + [""] * 2
    with pytest.raises(InputError, match="level outside"):
        report_operator(reports[2:], layout, NO_TERRAIN, 16)
    with pytest.raises(InputError, match="impossible position"):
        report_operator(table("2m_temperature", 91, 0), layout, NO_TERRAIN, 16)


def test_scales_are_interpolated_like_values():
    layout = Layout(POLES, ("2m_temperature",), (U, V), (250, 1000))
    reports = table(["2m_temperature", U, "wind_speed"], 0, 0, [np.nan, 500, 250])
    scales = report_scales(reports, layout, np.array([20, 16, 6, 12, 4]))
    np.testing.assert_allclose(scales, [20, 11, 14], rtol=1e-6)


def test_a_wind_on_a_height_is_placed_by_the_states_own_geopotential():
    layout = replace(LAYOUT, atmospheric=("geopotential", U))
    heights = np.array([8500.0, 5000, 1200, -100])  # a cold column, well below the standard one
    state = state_of(layout, geopotential=9.80665 * heights, **{U: 0.004 * heights})
    reports = table(U, 10, 3, [700, 510, 700]).assign(height_level=[3012, 5425, np.nan])
    operator = report_operator(reports, layout, NO_TERRAIN, 5, by_height=True)
    nominal = apply(report_operator(reports, layout, NO_TERRAIN, 5), state)
    np.testing.assert_allclose(apply(operator, state), [12.048, 21.7, nominal[2], 0, 0], rtol=1e-5)
    assert abs(nominal[0] - 12.048) > 1
    slope = gradient(state, operator, jnp.ones(5))
    assert np.isfinite(slope).all()
    # Lifting the column brings slower air to the two heights.
    lifted = slope[..., layout.channels_of("geopotential")].sum()
    assert lifted == pytest.approx(-2 * 0.004 / 9.80665, rel=1e-3)
