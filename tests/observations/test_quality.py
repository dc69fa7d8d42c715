from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcda.data.grid import Grid
from hpcda.data.layout import Layout
from hpcda.data.times import STEP
from hpcda.errors import InputError
from hpcda.observations import spool
from hpcda.observations import table as cycle_table
from hpcda.observations.averaging import reduce_reports
from hpcda.observations.departures import Statistics, check_departures
from hpcda.observations.operators import Observer, Terrain
from hpcda.observations.operators.interpolation import nearest_nodes
from hpcda.observations.quality import Quality, Screen
from hpcda.observations.status import STATUSES, Status
from hpcda.observations.thinning import one_per_box

LAYOUT = Layout(Grid.equiangular(30), ("2m_temperature",), ("temperature",), (500, 850, 1000))
NOON = np.datetime64("2020-01-01T12:00", "s")
SOUND = {
    **{"time": NOON, "lat": 1.0, "lon": 1.0, "variable": "temperature", "level": 850.0},
    **{"value": 280.0, "error": np.nan, "station": "", "elevation": np.nan},
    **{"kind": "table", "flagged": False, "height_level": np.nan},
    **{"sensor": "", "channel": np.nan, "zenith": np.nan, "age": 0.0, "bias": 0.0, "source": ""},
}


def reports(*changes):
    table = pd.DataFrame([SOUND | change for change in changes])
    return table.astype({"variable": "category", "kind": "category", "time": "datetime64[s]"})


def screened(*changes, seed=0, **quality):
    orography = np.zeros(LAYOUT.grid.shape)
    orography[4, 3] = 3000  # at 30° N, 90° E
    observer = Observer(LAYOUT, Terrain(orography))
    screen = Screen(observer, np.full(4, 275.0), np.full(4, 15.0), Quality(**quality), seed)
    return screen(reports(*changes), np.ones(len(changes), bool))


def test_each_fault_has_its_status():
    cases = [
        ({}, "used"),
        ({"lat": -90.0, "lon": 360.0}, "used"),
        ({"variable": "2m_temperature", "level": 0.0}, "used"),
        ({"value": np.nan}, "missing"),
        ({"flagged": True}, "flagged"),
        ({"lat": 90.1}, "impossible_position"),
        ({"lon": np.nan}, "impossible_position"),
        ({"lon": np.inf}, "impossible_position"),
        ({"level": -850.0}, "impossible_position"),
        ({"elevation": -999.0}, "impossible_position"),
        ({"value": 7.0}, "impossible_value"),
        ({"value": np.inf}, "impossible_value"),
        ({"error": 0.0}, "impossible_error"),
        ({"error": 1e30}, "impossible_error"),
        ({"level": 200.0}, "unobservable"),
        ({"variable": "vorticity"}, "unobservable"),
        ({"lat": 30.0, "lon": 90.0}, "below_ground"),
        ({"lat": 30.0, "lon": 90.0, "level": 690.0}, "used"),  # 3,126 m
        ({"kind": "temp", "elevation": 1500.0}, "below_ground"),  # 850 hPa is at 1,457 m
        ({"kind": "temp", "elevation": 1400.0}, "used"),
    ]
    table = screened(*(change for change, _ in cases))
    assert [STATUSES[status] for status in table.status] == [status for _, status in cases]


def test_errors_add_the_instruments_and_the_kinds():
    table = screened(
        {}, {"error": 3.0}, {"error": 3.0, "kind": "synop"}, errors={"temperature": 2.0}
    )
    np.testing.assert_allclose(table.error, [2, 3, 5])
    with pytest.raises(InputError, match="Did you mean 'temperature'"):
        screened({}, errors={"temperatur": 1.0})


def test_a_station_is_withheld_whole_by_the_seed():
    rows = [{"station": str(n // 2), "lat": n / 100} for n in range(4000)]
    first, second = (screened(*rows, withhold=0.25, seed=seed).withheld.values for seed in (0, 1))
    assert (first[::2] == first[1::2]).all()
    assert first.mean() == pytest.approx(1 / 4, abs=0.03)
    assert (first & second).mean() == pytest.approx(1 / 16, abs=0.02)
    assert (screened(*rows[100:], withhold=0.25).withheld == first[100:]).all()


@given(st.floats(-90, 90), st.floats(-180, 360))
def test_a_cell_is_within_half_a_spacing(lat, lon):
    (node,) = nearest_nodes(LAYOUT.grid, pd.Series([lat]), pd.Series([lon]))
    node_lat, node_lon = (axis[node] for axis in LAYOUT.grid.nodes())
    assert abs(node_lat - lat) <= 15 + 1e-9
    assert abs(node_lat) == 90 or abs((node_lon - lon + 180) % 360 - 180) <= 15 + 1e-9


CROWD = (
    {"lon": -10.0, "value": 270.0, "kind": "temp"},
    {"lon": 350.0, "value": 271.0},
    {"lon": 5.0, "value": 280.0, "kind": "temp"},
    {"lon": 5.0, "level": 500.0},
)


def test_an_average_keeps_the_error_of_representativeness():
    table = screened(*CROWD)
    status, averaging = reduce_reports(table, LAYOUT, NOON, Quality())
    assert list(status) == [Status.AVERAGED, Status.DUPLICATE, Status.AVERAGED, Status.USED]
    np.testing.assert_allclose(averaging(table.value), [275, 0, 0, 280])
    error = averaging.error(table.instrument.values, table.error.values)
    np.testing.assert_allclose(error[[0, 3]], [np.sqrt(0.7**2 / 2 + 0.7**2), 0.7])


def test_thinning_keeps_the_nearest_in_time_and_then_in_space():
    table = screened(*CROWD, {"lat": 0.0, "lon": 0.0, "time": NOON + 60})
    status, averaging = reduce_reports(table, LAYOUT, NOON, Quality(reduce="thin"))
    assert " ".join(STATUSES[code] for code in status) == "thinned duplicate used used thinned"
    assert list(averaging.weight) == [0, 0, 1, 1, 0]


def test_each_kind_has_its_error_and_its_spacing():
    kinds = ["aircraft", "satellite_wind", "pilot"]
    rows = [
        {"kind": kind, "lat": 10.0 * n + 0.01, "lon": lon, "time": NOON + delay}
        for n, kind in enumerate(kinds)
        for lon, delay in [(0.1, 60), (0.2, 0), (1.2, 120), (3.0, 0)]  # a degree is 111 km
    ]
    table = screened(*rows)
    np.testing.assert_allclose(table.error[::4], 0.7 * np.hypot(1, [1, 2.5, 1]))
    thinned = reduce_reports(table, LAYOUT, NOON, Quality())[0].reshape(3, 4) == Status.THINNED
    assert thinned.tolist() == [[1, 0, 0, 0], [1, 0, 1, 0], [0, 0, 0, 0]]
    for quality in (Quality(reduce="none"), Quality(spacing=dict.fromkeys(kinds, 0))):
        assert Status.THINNED not in reduce_reports(table, LAYOUT, NOON, quality)[0]


def test_boxes_have_about_equal_areas():
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, 50_000))), rng.uniform(-180, 360, 50_000)
    same = np.zeros(len(lat))
    kept = one_per_box(pd.DataFrame({"lat": lat, "lon": lon}), same, same, 1000.0)
    assert kept.sum() == pytest.approx(510, rel=0.03)  # the Earth has 510 million km²
    assert np.mean(abs(lat[kept]) < 30) == pytest.approx(0.5, abs=0.06)


@settings(max_examples=15)
@given(st.integers(30, 300), st.integers(0, 99))
def test_too_many_reports_are_thinned_where_they_are_densest(room, seed):
    rng, layout = np.random.default_rng(seed), replace(LAYOUT, grid=Grid.equiangular(1))
    table = screened({}).iloc[[0] * 804].reset_index(drop=True)
    table["lat"] = [*rng.uniform(40, 60, 800), -60, -60, -20, -20]
    table["lon"] = [*rng.uniform(0, 30, 800), 0, 180, 90, 270]
    status, averaging = reduce_reports(table, layout, NOON, Quality(), room)
    assert room / 3 <= np.count_nonzero(averaging(1)) <= room
    np.testing.assert_allclose(averaging(1)[averaging(1) > 0], 1)  # superobservations stay whole
    assert ((status == Status.THINNED) == (averaging.weight == 0)).all()
    assert (status[-4:] == Status.USED).all()


def test_a_wild_report_is_left_out_of_its_average_and_each_verdict_thins_once(monkeypatch):
    thinned = []
    monkeypatch.setattr(
        cycle_table, "reduce_reports", lambda *given: thinned.append(1) or reduce_reports(*given)
    )
    rows = screened({"value": 279.0}, {"lat": 2.0, "value": 281.0}, {"lat": 3.0, "value": 330.0})
    table = cycle_table.CycleTable(NOON, rows, 0, None, 3, np.zeros(3), None, LAYOUT, Quality())
    assert table.observed(table.unchecked()).values == pytest.approx([890 / 3])
    verdict = table.judge(Statistics(np.full(3, 8), np.full(3, 280.0), np.ones(3)))
    assert table.observed(verdict).values == pytest.approx([280])
    feedback = table.feedback(verdict, [np.zeros(4)] * 4)
    statuses = [STATUSES[code] for code in feedback.status]
    assert statuses == ["averaged", "averaged", "far_from_forecast", "used"]
    assert (list(feedback.superobservation), len(thinned)) == ([3, 3, -1, -1], 2)


def test_a_report_on_a_height_gets_the_standard_atmospheres_level():
    heights = 1457.3, 5574.4, 11784.0
    table = screened(*({"level": np.nan, "height_level": height} for height in heights))
    np.testing.assert_allclose(table.level, [850, 500, 200], rtol=1e-4)  # ICAO Doc 7488
    assert list(table.status) == [Status.USED, Status.USED, Status.UNOBSERVABLE]
    assert screened({"height_level": 100.0}).height_level.isna().all()  # a pressure wins


@pytest.mark.parametrize(
    ("departures", "far"),
    [
        ([0.5, 6, 30], [2]),  # with no spread, 5 σ is 5 √2
        ([0.5] * 9 + [30], [9]),
        ([12, -14, 10, 15, -11, 13, 1e30], [6]),  # the ensemble has drifted
        ([200] * 9 + [1], list(range(9))),  # further than it can drift
    ],
)
def test_the_forecast_check(departures, far):
    count = len(departures)
    rows = screened(*[{"error": 1.0}] * count).assign(value=np.array(departures, float))
    forecast = Statistics(np.full(count, 8), np.zeros(count), np.zeros(count))
    verdict = check_departures(rows, forecast, np.ones(count), 5.0)
    assert list(np.flatnonzero(verdict)) == far
    assert (verdict[far] == Status.FAR_FROM_FORECAST).all()


def test_reports_go_to_the_nearest_cycle_in_order(monkeypatch):
    monkeypatch.setattr(spool, "BLOCK_ROWS", 2)
    hours = [18, 6, 30, 6.01, 18.01, 12, 30.01]
    rows = [{"time": NOON + round(3600 * hour), "value": float(hour)} for hour in hours]
    rows.append({"time": np.datetime64("NaT", "s")})
    pieces = [spool.to_arrow(reports(row), spool.REPORTS) for row in rows]
    spooled = spool.Spool(pieces, NOON, cycles=2, step=STEP, ahead=STEP // 2)
    assert [list(spooled.read(n).value) for n in (1, 2, 3)] == [[18, 6.01, 12], [30, 18.01], []]
    assert spooled.left_out == 3
    monkeypatch.setattr(spool, "MAX_REPORTS", 2)
    with pytest.raises(InputError, match="over 2 reports for 2020-01-02 00:00"):
        spool.Spool(pieces, NOON, cycles=2, step=STEP, ahead=STEP // 2)


def test_globs_name_each_file_once(tmp_path):
    (folder := tmp_path / "run [1]").mkdir()
    for name in ("b.csv", "a.csv"):
        (folder / name).touch()
    found = spool.find_files([str(folder / "*.csv"), str(folder / "a.csv")])
    assert found == [folder / "a.csv", folder / "b.csv"]
    for name in ("*.bufr", "c.csv", ""):
        with pytest.raises(InputError, match="matches no file"):
            spool.find_files([str(folder / name)])


def test_a_flight_is_withheld_whole_and_a_satellite_in_part():
    rows = [{"station": "A", "lon": float(lon)} for lon in range(100)]
    flight, seen = (
        screened(*(row | {"kind": kind} for row in rows), withhold=0.5).withheld
        for kind in ("aircraft", "satellite_wind")
    )
    assert flight.nunique() == 1
    assert 30 < seen.sum() < 70
