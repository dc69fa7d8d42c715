import json
import pickle

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from hpcda.config.loading import load_config
from hpcda.errors import InputError, RunError
from hpcda.store import EnsembleStore, Keep, group, open_store, shards
from hpcda.store.schema import Diagnostic
from tests.store import workers
from tests.store.campaigns import (
    LAYOUT,
    MEMBERS,
    assert_holds,
    commit,
    expected,
    make_store,
    particle,
    run,
)

pytestmark = pytest.mark.filterwarnings("error")
READERS = pytest.mark.parametrize("reader", [xr.open_zarr, open_store])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return run(make_store(tmp_path_factory.mktemp("campaign")), 3)


@READERS
def test_round_trip(finished, reader):
    dataset = reader(finished.path)
    assert dataset.temperature.dims == ("time", "member", "level", "lat", "lon")
    assert dataset.temperature.units == dataset.temperature_spread.units == "K"
    assert dataset.temperature.data.chunksize == (1, 1, 2, 4, 6)
    assert dataset.ancestor.dtype == np.int32
    assert_holds(pickle.loads(pickle.dumps(dataset)), 3)  # as dask sends it to its workers


def test_each_array_opens_without_the_root_metadata(finished):
    assert_holds(xr.open_zarr(finished.path, consolidated=False), 3)
    temperature = zarr.open_array(finished.path / "temperature", mode="r")
    np.testing.assert_array_equal(temperature[1, 4, 0], particle(2, 4)[1, :, :, 1])


def indexers(size):
    index = st.integers(-size, size - 1)
    forward = st.builds(slice, index, index, st.integers(1, 3))
    return index | forward | st.just(slice(None, None, -1)) | st.lists(index, min_size=1)


@given(st.fixed_dictionaries({dim: indexers(n) for dim, n in expected(3).sizes.items()}))
def test_any_selection_reads_as_from_memory(finished, selection):
    lazy = open_store(finished.path, dask=False)
    xr.testing.assert_equal(lazy.isel(selection).load(), expected(3).isel(selection))


@READERS
@pytest.mark.parametrize("cycles", [0, 1])
def test_the_open_cycle_is_invisible(tmp_path, reader, cycles):
    store = run(make_store(tmp_path), cycles)
    store.begin(cycles + 1)
    store.write(cycles + 1, 0, particle(cycles + 1, 0))
    assert_holds(reader(store.path), cycles)


@READERS
def test_series_and_members_spill_into_further_files(tmp_path, monkeypatch, reader):
    monkeypatch.setattr(group, "ROWS_PER_SMALL_CHUNK", 2)
    monkeypatch.setattr(shards, "LARGEST_SHARD_BYTES", 800)
    store = run(make_store(tmp_path), 3)
    assert len(list(store.path.glob("temperature/c.*"))) == 3 * 2
    assert len(list(store.path.glob("ancestor/c.*"))) == 2
    assert_holds(reader(store.path), 3)


def test_files_do_not_multiply_with_members_and_old_restarts_go(finished):
    assert len(list(finished.path.glob("temperature/c.*"))) == 3
    restart = finished.path.parent / "restart" / "analysis"
    assert {str(path.relative_to(restart)) for path in restart.glob("*/*")} == {
        "3/c.0.0.0.0.0.0",
        "3/plan",
    }


def test_processes_share_a_file(tmp_path, start):
    store = run(make_store(tmp_path), 0)
    store.begin(1)
    writers = [start(workers.write_members, tmp_path, part) for part in ([5, 0], [1, 3], [4, 2])]
    for writer in writers:
        writer.join()
        assert writer.exitcode == 0
    commit(store, 1)
    assert_holds(xr.open_zarr(store.path), 1)


@READERS
def test_a_subset_has_axes_of_its_own(tmp_path, reader):
    store = run(make_store(tmp_path, Keep(members=3, variables=["temperature"], every=2)), 5)
    dataset, whole = reader(store.path), expected(5)
    kept = whole.temperature.isel(time=[1, 3], member=[0, 2, 4])
    xr.testing.assert_equal(
        dataset.temperature, kept.rename(time="kept_time", member="kept_member")
    )
    xr.testing.assert_equal(
        dataset.drop_dims(["kept_time", "kept_member"]), whole.drop_vars(LAYOUT.variables)
    )
    np.testing.assert_array_equal(store.read(5, 1), particle(5, 1))


@pytest.mark.parametrize("keep", [Keep(members=0, every=2), Keep(variables=[])])
def test_keeping_no_members_leaves_the_statistics(tmp_path, keep):
    store = run(make_store(tmp_path, keep), 2)
    xr.testing.assert_equal(xr.open_zarr(store.path), expected(2).drop_vars(LAYOUT.variables))


def test_a_resumed_cycle_finds_its_plan_and_members(tmp_path):
    store = run(make_store(tmp_path), 1)
    store.begin(2)
    store.restart.save_plan(2, {"ancestors": [3, 1], "alpha": 0.25})
    store.write(2, [4, 1], [particle(2, 4), particle(2, 1)])
    store.write(2, 4, particle(9, 9))
    resumed = run(make_store(tmp_path), 1)
    resumed.begin(2)
    assert resumed.finished(2, range(MEMBERS)) == {1, 4}
    np.testing.assert_equal(resumed.restart.load_plan(2), {"ancestors": [3, 1], "alpha": 0.25})
    np.testing.assert_array_equal(resumed.read(2, 4), particle(9, 9))


def test_a_deleted_store_does_not_inherit_particles(tmp_path):
    store = run(make_store(tmp_path), 1)
    store.path.rename(tmp_path / "moved")
    store.create()
    store.begin(1)
    assert store.finished(1, range(MEMBERS)) == set()
    assert store.restart.load_plan(1) is None


def test_ensembles_count_their_own_cycles(tmp_path):
    analysis, free = run(make_store(tmp_path), 2), run(make_store(tmp_path, name="free"), 1)
    assert (analysis.cycles, free.cycles) == (2, 1)
    assert_holds(open_store(run(free, 2).path), 2)


def test_a_cycle_with_an_unwritten_member_is_not_committed(tmp_path):
    store = run(make_store(tmp_path), 0)
    store.begin(1)
    workers.write_members(tmp_path, [0, 1, 2, 3, 5])
    with pytest.raises(RunError, match="Member 4 of cycle 1"):
        commit(store, 1)
    assert store.cycles == 0


def test_calls_out_of_order_are_refused(finished):
    with pytest.raises(ValueError, match="cannot change"):
        finished.write(3, 0, particle(3, 0))
    with pytest.raises(ValueError, match="cannot follow"):
        finished.begin(5)
    with pytest.raises(ValueError, match="no member -1"):
        finished.read(3, -1)


@pytest.mark.parametrize("change", [{"members": 7}, {"keep": Keep(2)}, {"keep": Keep(every=2)}])
def test_other_settings_are_refused(finished, change):
    with pytest.raises(InputError, match=r"differs in .*temperature"):
        make_store(finished.path.parent, **change).create()


def test_an_unknown_variable_is_refused(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'temperature'"):
        make_store(tmp_path, Keep(variables=["temprature"]))


@pytest.mark.parametrize(("key", "value"), [("output.every", 0), ("output.members", -1)])
def test_bad_choices_name_their_key(key, value):
    with pytest.raises(InputError, match=key):
        load_config("lorenz96", {key: value})


@pytest.mark.parametrize("name", ["temperature_mean", "a/b", "lat"])
def test_names_must_be_plain_and_distinct(tmp_path, name):
    with pytest.raises(InputError, match="cannot be stored under the name"):
        EnsembleStore(
            tmp_path,
            "analysis",
            LAYOUT,
            2,
            diagnostics={name: Diagnostic(("time",), "float64", {})},
        )


def test_newer_foreign_and_absent_stores_are_refused(tmp_path):
    store = run(make_store(tmp_path), 0)
    root = json.loads((store.path / "zarr.json").read_text())
    root["attributes"]["hpcda_format"] = group.FORMAT + 1
    (store.path / "zarr.json").write_text(json.dumps(root))
    for attempt in (store.create, lambda: open_store(store.path)):
        with pytest.raises(InputError, match="Upgrade hpcda"):
            attempt()
    zarr.create_group(tmp_path / "foreign.zarr")
    with pytest.raises(InputError, match="not written by hpcda"):
        open_store(tmp_path / "foreign.zarr")
    with pytest.raises(InputError, match="no store at"):
        open_store(tmp_path / "absent.zarr")
