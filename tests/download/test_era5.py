import numpy as np
import pytest
import xarray as xr

import hpcda
from fixtures.tiny import write_inputs
from hpcda.cli import main
from hpcda.data.gridded import Frames
from hpcda.models.gencast.stand_ins import ATMOSPHERIC, LEVELS, STATIC, SURFACE
from tests.download.stores import ARCO, WB2, Arco, WeatherBench, encoded, hour_of, truth

RAIN = "total_precipitation_12hr"
START, LATE = "2023-01-10T00:00", "2025-04-30T12:00"  # at the end of WeatherBench 2, and of ERA5
HOUR, LATE_HOUR = hour_of(START), hour_of(LATE)
ROW = 93540  # of START in WeatherBench 2


@pytest.fixture(autouse=True)
def out(server, tmp_path):
    server.stores |= {ARCO: Arco(), WB2: WeatherBench()}
    (tmp_path / "era5").mkdir()
    return tmp_path / "era5" / "frames.nc"


def chunks(server, store):
    """(variable, index of time) for every request for a chunk of a field."""
    keys = [name.split("/") for name, _ in server.gets(store) if name.endswith("0.0")]
    return sorted((name, int(key.split(".")[0])) for name, key in keys)


def assert_is_truth(path, hours):
    """Every fourth point, from south to north."""
    ours = xr.load_dataset(path)
    assert [hour_of(time) for time in ours.time.values] == hours
    assert (ours.lat[0], ours.lon[1], tuple(ours.level)) == (-90, 30, LEVELS)
    for name in STATIC:
        np.testing.assert_array_equal(ours[name], truth(name)[::-4, ::4])
    for row, hour in enumerate(hours):
        for name in SURFACE:
            np.testing.assert_array_equal(ours[name][row], truth(name, hour)[::-4, ::4])
        for name in ATMOSPHERIC:
            expected = [truth(name, hour, level)[::-4, ::4] for level in LEVELS]
            np.testing.assert_array_equal(ours[name][row], expected)
        rain = sum(truth("total_precipitation", hour - back) for back in range(12))
        np.testing.assert_allclose(ours[RAIN][row], rain[::-4, ::4], rtol=1e-5)
    assert list(path.parent.iterdir()) == [path]


def test_weatherbench_gives_each_needed_chunk_once(server, out):
    command = f"download era5 --start {START} --cycles 1 --degrees 30 --out".split()
    assert main([*command, str(out)]) == 0
    assert_is_truth(out, [HOUR - 12, HOUR, HOUR + 12])
    rows = (ROW - 2, ROW, ROW + 2)
    changing = [(name, row) for name in (*ATMOSPHERIC, *SURFACE, RAIN) for row in rows]
    assert chunks(server, WB2) == sorted(changing + [(name, 0) for name in STATIC])
    assert not server.gets(ARCO)


def test_arco_serves_later_dates_with_hourly_rain_summed(server, out, capsys):
    first, *_, last = hours = [LATE_HOUR - 12, LATE_HOUR, LATE_HOUR + 12]
    server.faults[f"{ARCO}temperature/{first}.0.0.0"] = ["corrupt"]
    server.faults[f"{ARCO}.zmetadata"] = ["drop"]
    hpcda.download_era5(out, start=LATE, cycles=1, degrees=30)
    assert_is_truth(out, hours)
    needed = [(name, row) for name in (*ATMOSPHERIC, *SURFACE) for row in hours]
    needed += [("total_precipitation", row) for row in range(first - 11, last + 1)]
    again = [("temperature", first)]
    assert chunks(server, ARCO) == sorted(needed + again + [(name, first) for name in STATIC])
    assert not chunks(server, WB2)
    assert "ERA5T" in capsys.readouterr().out


def test_a_second_try_keeps_finished_frames_and_starts_a_campaign(server, out, tmp_path):
    request = {"start": START, "cycles": 1, "degrees": 30, "source": f"{server.url}/{WB2}"}
    server.faults[f"{WB2}temperature/{ROW + 2}.0.0.0"] = [503] * 3
    with pytest.raises(hpcda.RunError, match="503"):
        hpcda.download_era5(out, **request)
    assert not out.exists()
    server.requests.clear()
    hpcda.download_era5(out, **request)
    assert {row for _, row in chunks(server, WB2)} == {ROW + 2}
    assert_is_truth(out, [HOUR - 12, HOUR, HOUR + 12])

    from hpcda.campaign.inputs import Inputs

    inputs = Inputs(hpcda.load_config(write_inputs(tmp_path), {"reference.path": out, "cycles": 1}))
    assert inputs.start == np.datetime64(START)
    assert "the frame of 2023-01-10 12:00" in inputs.examine()


def test_the_full_grid_is_kept_at_its_own_spacing(out):
    hpcda.download_era5(out, start=START, cycles=0, degrees=7.5)
    frames = Frames.open(out)
    assert (len(frames.times), frames.grid.shape) == (2, (25, 48))


@pytest.mark.parametrize("name", ["sea_surface_temperature", "total_precipitation"])
def test_an_absent_chunk_is_not_read_as_nan(server, out, name):
    server.objects[f"{ARCO}{name}/{HOUR - 12}.0.0"] = None
    with pytest.raises(hpcda.RunError, match=f"lacks the chunk {name}/{HOUR - 12}"):
        hpcda.download_era5(out, start=START, cycles=0, degrees=30, source="arco")
    assert not out.exists()


def test_a_stored_hour_of_nan_is_not_summed_away(server, out):
    blank = truth("total_precipitation")
    blank[3:] = np.nan
    server.objects[f"{ARCO}total_precipitation/{HOUR - 18}.0.0"] = encoded(blank)
    with pytest.raises(hpcda.RunError, match=f"gap in {RAIN} at 2023-01-09 12:00"):
        hpcda.download_era5(out, start=START, cycles=0, degrees=30, source="arco")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        # ARCO's axis runs from 1900 to 2050.
        ({"start": "2025-07-23T12:00"}, r"(?s)2023-01-10 18:00.*2025-07-23 23:00.*--start"),
        ({"start": "1940-01-01T00:00", "source": "arco"}, "1939-12-31 12:00"),
        ({"start": "2020-01-02T03:00", "source": "weatherbench2"}, "2020-01-01 15:00"),
        ({"start": "tomorrow"}, "start"),
        ({"cycles": -1}, "cycles"),
        ({"degrees": 10}, "7.5"),
        ({"source": "acro"}, "Did you mean 'arco'"),
    ],
)
def test_impossible_requests_are_refused_before_any_field_is_read(server, out, change, message):
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.download_era5(out, **{"start": START, "cycles": 1, "degrees": 30} | change)
    assert not chunks(server, ARCO) + chunks(server, WB2)
    assert not list(out.parent.iterdir())


def test_a_store_that_lacks_a_variable_is_blamed_and_not_the_date(server, out):
    del server.stores[WB2].arrays["vertical_velocity"]
    request = {"start": START, "cycles": 0, "degrees": 30}
    with pytest.raises(hpcda.InputError, match=r"vertical_velocity.\nChoose another --source"):
        hpcda.download_era5(out, **request, source="weatherbench2")
    hpcda.download_era5(out, **request, source="arco")


def test_an_existing_file_is_kept(server, out):
    out.write_text("mine")
    with pytest.raises(hpcda.InputError, match="exists"):
        hpcda.download_era5(out, start=START, cycles=0)
    assert (out.read_text(), server.requests) == ("mine", [])
