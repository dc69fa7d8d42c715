"""Instruments, times and users' operators, mostly through `hpcda.predict_observations`."""

import jax
import numpy as np
import pandas as pd
import pytest

import hpcda
from fixtures.air import GRAVITY, LAYOUT, NOON, isothermal, weather
from fixtures.environment import SHARED
from hpcda.data.layout import Layout
from hpcda.observations.averaging import reduce_reports
from hpcda.observations.instruments.kinds import BUILT_IN, built_in, users
from hpcda.observations.instruments.occultation import geopotential
from hpcda.observations.operators import Observer, observable_variables
from hpcda.observations.placing import place
from hpcda.observations.quality import Quality, Screen
from hpcda.observations.readers.reports import as_reports
from hpcda.observations.status import STATUSES, Status

HOUR = np.timedelta64(1, "h")
OWN = """
def warmth(columns, rows):
    lowest = columns["temperature"][:, list(columns["level"]).index(1000)]
    return rows["gain"] * lowest**2 + rows["lat"]

def mixed(columns, rows):
    return columns["temperature"][:, 0] - columns["temperature"].mean()

def misspelt(columns, rows):
    return columns["temprature"][:, 0]

def branching(columns, rows):
    return columns["temperature"][:, 0] * (2 if rows["lat"] > 0 else 1)

def profile(columns, rows):
    return columns["temperature"]
"""


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    (path := tmp_path_factory.mktemp("own") / "own.py").write_text(OWN)
    return path


def table(*rows):
    usual = {"time": NOON, "lat": 10.0, "lon": 20.0, "value": 1.0}
    return pd.DataFrame([usual | row for row in rows])


def screened(rows, conventional=False, **quality):
    observer, size = Observer(LAYOUT, instruments=built_in(LAYOUT)), LAYOUT.shape[-1]
    screen = Screen(observer, np.zeros(size), np.ones(size), Quality(**quality), 0, conventional)
    return screen(as_reports(rows), np.ones(len(rows), bool))


def names(status):
    return [STATUSES[code] for code in status]


def test_every_operator_has_the_gradient_of_its_finite_differences(own):
    """A new instrument is tested once it is among the kinds, if these rows suit it."""
    instruments = built_in(LAYOUT) | users({"warmth": f"{own}:warmth"}, LAYOUT)
    assert {instrument.variable for instrument in BUILT_IN} < instruments.keys()
    observer = Observer(LAYOUT, instruments=instruments)
    kinds = [{"variable": name} for name in [*observable_variables(LAYOUT), *instruments]]
    sites = [
        {"lat": 12.0, "level": 640.0, "elevation": 900.0, "channel": 7, "zenith": 30.0},
        {"lat": -77.0, "height_level": 6100.0, "elevation": -20.0, "channel": 20, "zenith": 5.0},
    ]
    rows = as_reports(
        table(*(kind | site for kind in kinds for site in sites)).assign(sensor="atms")
    )
    rows, status = place(
        rows.assign(age=0.3, **{"own:gain": 0.5}), observer, np.ones(len(rows), bool)
    )
    rows = rows[status == Status.USED]
    assert set(rows.variable) == {kind["variable"] for kind in kinds}
    operator = observer.operator(rows, by_height=True)

    state = LAYOUT.stack(weather(2))
    change = np.abs(state).mean(axis=(0, 1, 2)) * np.random.default_rng(1).normal(size=state.shape)
    change, weights = 2e-3 * change.astype("f4"), np.random.default_rng(2).normal(size=len(rows))

    @jax.jit
    def compare(operator):
        ahead, behind = jax.lax.map(operator, np.stack([state + change, state - change]))
        _, tangent = jax.linearize(operator, state)
        slope = tangent(change)
        (back,) = jax.linear_transpose(tangent, state)(weights.astype("f4") / slope)
        return (ahead - behind) / 2, slope, (back * change).sum()

    differences, slopes, adjoint = compare(operator)
    assert np.all(slopes != 0)
    np.testing.assert_allclose(slopes, differences, rtol=0.02)
    assert adjoint == pytest.approx(weights.sum(), abs=1e-3)


def test_an_isothermal_atmosphere_has_its_closed_forms(own):
    height, scale_height = 7000.0, 287.05287 * 260 / GRAVITY
    rows = table(
        {"variable": "surface_pressure", "elevation": 1234.0},
        {"variable": "refractivity", "height_level": height},
        {"variable": "surface_pressure", "elevation": -100.0},
        {"variable": "warmth", "gain": 2.0},
        {"variable": "temperature", "level": 600},
        *({"variable": "surface_pressure"}, {"variable": "refractivity", "height_level": 3e4}),
        *({"variable": "ozone"}, {"variable": "temperature", "level": 600, "lat": 91}),
    ).set_axis(list("abcdefghi"))
    found = hpcda.predict_observations(isothermal(260), rows, {"warmth": f"{own}:warmth"})
    aloft = 1000 * np.exp(-geopotential(height, 10.0) / GRAVITY / scale_height)
    below = 1e5 * (1 + 0.65 / 260) ** 5.25588
    exact = 1e5 * np.exp(-1234 / scale_height), 77.6 * aloft / 260, below, 2 * 260**2 + 10, 260
    np.testing.assert_allclose(found[list("abcde")], exact, rtol=5e-5)
    assert found[list("fghi")].isna().all()
    groundless = isothermal(260).assign(
        surface_pressure=lambda state: state.mean_sea_level_pressure
    )
    assert hpcda.predict_observations(groundless, rows[:1]).item() == pytest.approx(exact[0], 5e-5)


def test_geometric_height_has_the_standard_atmospheres_geopotential():
    """The US Standard Atmosphere of 1976 has 19,937 m' at 20 km, at 45.54° N."""
    assert geopotential(20_000.0, 45.54) / GRAVITY == pytest.approx(19_937, abs=1)


def test_each_row_sees_the_state_at_its_own_time():
    state = isothermal(250).expand_dims(time=NOON + HOUR * np.array([-12, -8, 0]))
    state["temperature"] = state.temperature + state.time.copy(data=[0.0, 8, 4])
    rows = table(*[{"variable": "temperature", "level": 500}] * 6)
    rows["time"] = NOON + HOUR * np.array([-12, -11, -8, -2, 0, 1])
    found = hpcda.predict_observations(state, rows)
    np.testing.assert_allclose(found, [250, 252, 258, 255, 254, np.nan], rtol=1e-6)
    assert hpcda.predict_observations(state.isel(time=1), rows).tolist() == pytest.approx([258] * 6)


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        ("mixed", "mixes its rows"),
        ("misspelt", "'temprature', which the model lacks. Did you mean 'temperature'"),
        ("branching", "jnp.where"),
        ("profile", r"the shape \(3, 13\)"),
        ("warmth", "the column 'gain', which no row of warmth has"),
    ],
)
def test_a_users_operator_that_cannot_work_is_refused(own, function, complaint):
    with pytest.raises(hpcda.InputError, match=complaint):
        hpcda.predict_observations(
            isothermal(260), table({"variable": "warmth"}), {"warmth": f"{own}:{function}"}
        )


def test_real_sondes_give_their_own_surface_pressure():
    path = SHARED / "data/observations/temp.bufr"
    if not path.exists():
        pytest.skip(f"needs {path}")
    rows, misses = hpcda.read_observations(path), []
    rows = rows[~rows.flagged & (rows.station != "")]
    ground = rows[rows.variable == "temperature"].groupby("station")[["level", "elevation"]].max()
    standard = rows[rows.level.isin([500, 700, 850, 925, 1000])]
    fields = standard.pivot_table("value", "station", ["variable", "level"], observed=True)
    fields = fields[["geopotential", "temperature"]].join(pd.concat({"ground": ground}, axis=1))
    for levels in ([500, 700, 850, 925, 1000], [500, 700, 850, 925]):
        whole = fields.dropna(subset=[("geopotential", level) for level in levels])
        whole = whole.dropna(subset=[("temperature", levels[-1])])
        layout = Layout(LAYOUT.grid, (), ("geopotential", "temperature"), tuple(levels))
        barometer = built_in(layout)["surface_pressure"]
        columns = {name: whole[name][levels].to_numpy("f4") for name in layout.variables}
        found = jax.jit(barometer.measure)(
            columns | {"level": np.array(levels)}, barometer.metadata(whole["ground"])
        )
        misses.append(
            (len(whole), np.nanmedian(np.abs(found / 100 - whole["ground"].level.values)))
        )
    (count, miss), (more, from_higher_up) = misses
    assert 200 < count < more
    assert miss < 0.5
    assert from_higher_up < 1


def test_a_station_gives_its_pressure_once_and_a_placeholder_is_no_station():
    measured = {"variable": "surface_pressure", "value": 1e5, "elevation": 10.0}
    reduced = {"variable": "mean_sea_level_pressure", "value": 1e5}
    rows = table(
        measured | {"station": "A"},
        reduced | {"station": "A", "time": NOON - HOUR},
        measured | {"station": "B", "lat": 40.0, "elevation": np.nan},
        reduced | {"station": "B", "lat": 40.0},
        measured | {"station": "SHIP", "lon": 100.0},
        reduced | {"station": "SHIP", "lon": 100.0},
        reduced | {"station": "SHIP", "lon": 200.0},
        reduced | {"station": "A by another name", "time": NOON - 2 * HOUR},
    )
    rows = screened(rows)
    status, _ = reduce_reports(rows[rows.status == 0], LAYOUT, NOON, Quality())
    assert names(status) == ["used", "duplicate", "used", "used", "duplicate", "used", "duplicate"]

    ships = table(*(reduced | {"station": "MASKSTID", "lon": lon} for lon in range(200)))
    assert screened(ships, withhold=0.5).withheld.mean() == pytest.approx(0.5, abs=0.1)
    assert screened(ships, conventional=True, withhold=0.5).withheld.nunique() == 1


def test_an_occultation_is_thinned_to_the_levels_above_a_trapping_layer():
    heights = np.arange(200.0, 30_000, 100)
    values = 315 * np.exp(-heights / 7350) + 20 * (heights <= 2000)
    rows = table(*[{"variable": "refractivity"}] * len(heights))
    rows = screened(rows.assign(height_level=heights, value=values))
    assert set(names(rows.status[heights <= 2100])) == {"super_refraction"}
    used = rows[rows.status == Status.USED]
    np.testing.assert_allclose(
        used.level[1:], [n for n in LAYOUT.levels[::-1] if n < 800], rtol=0.015
    )
    assert rows.placed.sum() == len(used)
    assert (used.error / used.value).iloc[[0, -1]].tolist() == pytest.approx(
        [0.016, 0.0032], rel=0.03
    )
