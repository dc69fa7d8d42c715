"""WeatherNext 2 by DeepMind's own code, on random weights at a tiny size."""

import dataclasses
import logging
import sys
from types import SimpleNamespace

import haiku as hk
import jax
import numpy as np
import pytest

import hpcda
from fixtures.server import serving
from fixtures.weathernext2 import START, example
from hpcda.cli import main
from hpcda.locations import WEATHERNEXT2_MINI
from hpcda.models import weathernext2 as adapter
from hpcda.models.factory import load_model

MINI, DEGREES, WIDTH = "WeatherNextCyclones_Mini", 15, 16
SIX_HOURS = np.timedelta64(6, "h")


def narrow(settings, width):
    for key, value in settings.items():
        if isinstance(inner := getattr(value, "keywords", value), dict):
            narrow(inner, width)
        elif key in ("hidden_size", "output_size", "d_model", "ffw_hidden") and value > 32:
            settings[key] = width
        elif key in ("mesh_num_splits", "num_layers", "attention_k_hop"):
            settings[key] = 1


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """Their Mini, shrunk and called as their notebook does, and its files."""
    pytest.importorskip("weathernext", reason=f"needs DeepMind's package: {adapter.INSTALL}")
    from weathernext.utils import checkpoint, data_utils, fiddle_config_io
    from weathernext.weathernext2 import fgn

    read = fiddle_config_io.get_fiddle_config_by_name

    def shrunk(name):
        config = read(name)
        narrow(config.predictor_kwargs["noisy_function_kwargs"], WIDTH)
        return config

    config = shrunk(f"weathernext2/configs/{MINI}")
    config.predictor_wrappers.pop()
    transformer = config.predictor_kwargs["noisy_function_kwargs"]["mesh_model_ctor"]
    transformer.keywords["transformer_kwargs"]["attention_type"] = "triblockdiag_mha"
    network = hk.transform(
        lambda inputs, targets_template, forcings: fgn.construct_predictor(config)(
            inputs, targets_template=targets_template, forcings=forcings
        )
    )
    data = example(DEGREES, 5)
    for name in set(config.task.target_variables) - set(data):
        data[name] = data["2m_temperature"] * np.nan

    def cut(steps):
        return data_utils.extract_inputs_targets_forcings(
            data.isel(time=slice(2 + steps)),
            target_lead_times=slice("6h", f"{6 * steps}h"),
            **dataclasses.asdict(config.task),
        )

    # Their own start has last layers of 0, which would hide the noise.
    rng, shapes = np.random.default_rng(0), jax.eval_shape(network.init, jax.random.key(0), *cut(1))
    weights = jax.tree.map(
        lambda x: rng.normal(0, 0.7 / np.sqrt(x.shape[0]), x.shape).astype(np.float32), shapes
    )
    folder = tmp_path_factory.mktemp("weathernext2")
    with (folder / "weights.npz").open("wb") as file:
        checkpoint.dump(file, fgn.CheckPoint(weights, "Random weights.", "None."))
    data.to_netcdf(folder / "example.nc")
    options = {"checkpoint": str(folder / "weights.npz"), "static": str(folder / "example.nc")}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fiddle_config_io, "get_fiddle_config_by_name", shrunk)
        patch.setitem(adapter.DEGREES, MINI, DEGREES)
        patch.setitem(adapter.DEGREES, "WeatherNext2", DEGREES)
        yield SimpleNamespace(
            network=network, weights=weights, data=data, cut=cut, folder=folder, options=options
        )


def test_three_steps_are_those_of_their_rollout_from_one_trace(tiny, monkeypatch):
    from weathernext.utils import rollout
    from weathernext.weathernext2 import fgn

    seeds, step = [7, 8, 2**31 - 1], jax.jit(tiny.network.apply)
    keys = map(jax.random.PRNGKey, seeds)
    inputs, targets, forcings = tiny.cut(3)
    expected = rollout.chunked_prediction(
        lambda rng, **given: step(tiny.weights, next(keys), **given),
        jax.random.PRNGKey(0),
        inputs,
        targets * np.nan,
        forcings,
    )

    traces, construct = [], fgn.construct_predictor
    monkeypatch.setattr(fgn, "construct_predictor", lambda x: traces.append(x) or construct(x))
    model = load_model("weathernext2", tiny.options)
    assert (model.layout.shape, model.step) == ((13, 24, 83), SIX_HOURS)
    particle = model.layout.stack(tiny.data.isel(batch=0, time=[0, 1]))
    for index, seed in enumerate(seeds):
        time = START + (index + 1) * SIX_HOURS
        other, state = model.next_states([particle] * 2, time, [0, seed])
        fields = model.layout.unstack(state)
        for name in model.variables:
            theirs = expected[name].isel(batch=0, time=index).transpose(*fields[name].dims).values
            np.testing.assert_allclose(fields[name], theirs, atol=1e-4 * np.nanstd(theirs), rtol=0)
        change = np.nanstd(state - particle[1], axis=(0, 1))
        assert (np.nanstd(state - other, axis=(0, 1)) > 0.01 * change).all()
        particle = np.stack([particle[1], state])
    hpcda.check_model(model)
    assert len(traces) == 1
    assert model.orography.max() == pytest.approx(2300)
    assert (
        250 < model.by_channel(model.mean)[model.layout.channels.index(("temperature", 500))] < 256
    )


def test_the_preset_runs_after_its_download(tiny, tmp_path, monkeypatch):
    with serving(monkeypatch, tmp_path) as server:
        for key, name in zip(WEATHERNEXT2_MINI, ("weights.npz", "example.nc"), strict=True):
            server.objects[f"dm_graphcast/{key}"] = (tiny.folder / name).read_bytes()
        assert main(["download", "weathernext2-mini"]) == 0
    small = {"cycles": 3, "filter.particles": 6, "observations.synthetic.0.stride": 1}
    folder = hpcda.run("weathernext2-mini", tmp_path / "run", small, no_report=True)
    analysis, free, truth = (
        hpcda.open_store(folder / f"{name}.zarr") for name in ("analysis", "free", "reference")
    )
    np.testing.assert_array_equal(analysis.time, START + SIX_HOURS * np.arange(1, 4))
    ours, unguided = (abs(x.temperature_mean - truth.temperature).mean() for x in (analysis, free))
    assert ours < 0.8 * unguided
    land = tiny.data.land_sea_mask.values > 0.7
    assert (analysis.sea_surface_temperature_mean.isnull().values == land).all()


def test_their_warnings_stay_out_of_the_output(tiny, monkeypatch, capsys, recwarn):
    monkeypatch.setattr(logging.root, "handlers", [])  # as outside pytest
    load_model("weathernext2", tiny.options)
    assert not (logging.root.handlers or capsys.readouterr().err)
    assert not [x for x in recwarn if "csr_matrix" in str(x.message)]


def test_unfit_files_are_refused(tiny, tmp_path):
    def refusal(**changes):
        with pytest.raises(hpcda.InputError) as caught:
            load_model("weathernext2", tiny.options | {k: str(x) for k, x in changes.items()})
        return str(caught.value)

    assert "does not fit the config WeatherNext2" in refusal(config="WeatherNext2")
    tiny.data.drop_vars("land_sea_mask").to_netcdf(tmp_path / "sea.nc")
    assert "lacks land_sea_mask" in refusal(static=tmp_path / "sea.nc")
    np.savez(tmp_path / "objects.npz", params=np.array([{}]))
    assert "allow_pickle=False" in refusal(checkpoint=tmp_path / "objects.npz")
    (tmp_path / "cut.npz").write_bytes((tiny.folder / "weights.npz").read_bytes()[:999])
    assert "download it again" in refusal(checkpoint=tmp_path / "cut.npz")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, r"needs DeepMind's package .* pip install git\+https"),
        ({"static": "absent.nc"}, r"static: /.*absent.nc does not exist. .*hpcda download"),
        ({"config": "WeatherNext"}, "Did you mean 'WeatherNext2'"),
        ({"precision": "half"}, "Choose from: float32, tensorfloat32"),
    ],
)
def test_what_is_missing_is_named(monkeypatch, changes, message):
    monkeypatch.setitem(sys.modules, "weathernext.utils.fiddle_config_io", None)
    with pytest.raises(hpcda.InputError, match=message):
        load_model("weathernext2", {"checkpoint": __file__, "static": __file__} | changes)
