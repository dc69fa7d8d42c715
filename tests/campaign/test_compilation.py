import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from fixtures.launch import launch
from hpcda.campaign.programs import compilation
from hpcda.campaign.programs.compilation import compilation_cache


@pytest.fixture
def programs(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCDA_CACHE", str(tmp_path))
    return tmp_path / "programs"


def compile_and_run(size=3):
    return jax.jit(lambda x: x * 2 + 1)(np.ones(size, np.float32))


def entries(programs):
    return sorted(programs.glob("*/*-cache"))


def test_a_later_run_loads_the_program_and_adds_nothing(programs):
    with compilation_cache() as share:
        compile_and_run()
        assert not entries(programs)
        share()
    (entry,) = entries(programs)
    with compilation_cache() as share:
        np.testing.assert_array_equal(compile_and_run(), 3)
        share()
    assert entries(programs) == [entry]


def test_only_the_newest_are_kept(programs, monkeypatch):
    monkeypatch.setattr(compilation, "MAX_PROGRAMS", 2)
    with compilation_cache() as share:
        for size in (1, 2, 3):
            compile_and_run(size)
        share()
    assert len(entries(programs)) == 2


@pytest.mark.filterwarnings("ignore:Error writing persistent")
def test_an_entry_evicted_during_a_run_is_not_rewritten_in_place(programs):
    with compilation_cache() as share:
        compile_and_run()
        share()
    with compilation_cache():
        shutil.rmtree(entries(programs)[0].parent)
        np.testing.assert_array_equal(compile_and_run(), 3)
    assert not entries(programs)


@pytest.mark.slow
def test_every_rank_hits_in_a_second_run_and_a_rank_that_misses_waits_for_none(programs):
    def run(*missing):
        variables = {
            "XLA_FLAGS": f"--xla_gpu_shard_autotuning=true --xla_dump_to={programs.parent}/dump",
            "JAX_SHARE_BINARY_BETWEEN_HOSTS": "true",  # with which a miss waits for rank 0
        }
        job = Path(__file__).with_name("cache_job.py")
        result = launch(2, job, programs.parent, *missing, env=variables, timeout=90)
        hits, together, alone = zip(*json.loads(result.stdout), strict=True)
        assert (together, alone) == ((3, 6), (11, 12))
        return hits

    assert run() == (0, 0)
    assert run() == (2, 2)
    assert run(1) == (2, 0)
    # XLA lists the options that differ from its defaults.
    options = [path.read_text() for path in programs.parent.glob("dump/*.debug_options")]
    assert options and all("xla_gpu_shard_autotuning: false" in text for text in options)


def test_another_processor_gets_its_own_program(programs, monkeypatch):
    for processor in ("with AVX-512", "without"):
        monkeypatch.setattr(compilation, "_processor", lambda name=processor: name)
        with compilation_cache() as share:
            compile_and_run()
            share()
    assert len(entries(programs)) == 2


def test_only_functions_with_the_known_signature_are_replaced(programs, monkeypatch):
    assert all(map(compilation._is_as_known, compilation._PARAMETERS))

    def changed(hash_obj, accelerators, backend): ...

    monkeypatch.setattr(compilation.cache_key, "_hash_accelerator_config", changed)
    with compilation_cache():
        assert compilation.cache_key._hash_accelerator_config is changed
