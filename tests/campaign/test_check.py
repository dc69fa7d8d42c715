from functools import partial

import jax
import numpy as np
import pytest

import hpcda
from hpcda.campaign.estimate.cost import count_flop
from hpcda.campaign.estimate.needs import Work
from hpcda.campaign.inputs import Inputs
from hpcda.cli import main
from hpcda.filtering.particle import Conditions, sample_one

PARTICLE_BYTES = 2 * 7 * 12 * 6 * 4
SLURM = {"slurm.nodes": 2, "slurm.gpus_per_node": 2}


@pytest.fixture(scope="module")
def needs(tiny_config):
    return hpcda.check(tiny_config, SLURM)


def test_counts_are_those_of_a_real_campaign(needs, tiny_campaign):
    used = hpcda.open_store(tiny_campaign / "analysis.zarr").observations_used
    assert needs.observations["used"].tolist() == used.values.tolist()


def test_disk_is_that_of_a_real_campaign(needs, tiny_campaign):
    def size(part):
        return sum(path.stat().st_size for path in (tiny_campaign / part).rglob("c.*"))

    for part in ("analysis.zarr", "free.zarr", "reference.zarr"):
        assert needs.disk[part] == pytest.approx(size(part), rel=0.02), part
    # In the end each of the two ensembles holds one cycle; at the peak, one holds two.
    assert needs.disk["restart"] == pytest.approx(1.5 * size("restart"), rel=0.02)


def test_memory_and_work_are_those_of_the_program_with_real_arrays(needs, tiny_config):
    inputs = Inputs(hpcda.load_config(tiny_config))
    particle, number = np.stack([inputs.state(-1), inputs.state(0)]), np.int32(1)
    shared = (
        inputs.model(),
        Conditions(number, number, number, number, inputs.observed(1).observations),
    )
    program = jax.jit(partial(sample_one, *inputs.config.sampler.build())).trace(
        number, particle, shared
    )
    found = program.lower().compile().memory_analysis()
    total = found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes
    assert needs.memory["sampling"] == pytest.approx(total, rel=0.01)
    assert (needs.devices, needs.memory["particles"]) == (4, 0)  # they stay on the host
    assert needs.host_memory["particles"] > 3 * 2 * PARTICLE_BYTES
    assert needs.flop["guided samples"] == pytest.approx(3 * 7 * count_flop(program))
    # A look-ahead is one denoiser call of the three in a forecast.
    assert needs.flop["forecasts"] == pytest.approx(3 * needs.flop["look-ahead"], rel=0.25)


def test_flop_agree_with_xla_where_no_loop_repeats(tiny_config):
    inputs = Inputs(hpcda.load_config(tiny_config))
    model = jax.eval_shape(inputs.model)
    state = jax.ShapeDtypeStruct(inputs.layout.shape, np.float32)

    def denoise(model, z):
        return model.denoiser(jax.numpy.stack([z, z]), np.int32(0))(z, np.float32(1))

    theirs = jax.jit(denoise).lower(model, state).cost_analysis()["flops"]
    assert Work(inputs).look_ahead_flop == pytest.approx(theirs, rel=0.25)


def test_the_command_prints_reports_by_status_and_writes_nothing(
    tiny_config, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    rows = [f"2019-03-30T12:00,{lat},20,temperature,500,0.5,1" for lat in (10, 99)]
    (tmp_path / "few.csv").write_text("\n".join(["time,lat,lon,variable,level,value,error", *rows]))
    settings = "observations.files=few.csv", "observations.synthetic=[]", "model.batch=2"
    assert main(["check", str(tiny_config), *(f"--set={setting}" for setting in settings)]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "2 2019-03-30 12:00" in printed
    assert "1 2019-03-30 00:00 0 0 2" in printed
    for words in ("impossible_position", "Estimates", "Memory per device", "Disk: about", "FLOP"):
        assert words in printed
    assert [path.name for path in tmp_path.iterdir()] == ["few.csv"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [({"cycles": 50}, "Set cycles to 6"), ({"output.variables": ["temp"]}, "output.variables")],
)
def test_what_a_run_refuses_is_refused(tiny_config, overrides, message):
    with pytest.raises(hpcda.InputError, match=message):
        hpcda.check(tiny_config, overrides)
