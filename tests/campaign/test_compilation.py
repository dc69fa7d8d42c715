import shutil

import jax
import numpy as np
import pytest

from hpcda.campaign import compilation
from hpcda.campaign.compilation import compilation_cache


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
