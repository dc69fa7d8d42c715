import compileall
import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

from fixtures.environment import QUICK_COMPILING, SHARED

os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # BLAS's idle threads spin, on other tests' cores

settings.register_profile("hpcda", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("hpcda")

TESTS = Path(__file__).parent


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # once, even where processes may keep no bytecode
        compileall.compile_dir(TESTS.parent / "hpcda", quiet=2)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Imports make no garbage that is worth looking for."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.enable()


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items):
    for item in items:
        if "cluster" in item.fixturenames:
            item.add_marker("slow")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep out of the user's cache. Parallel workers share one, and so their compiled programs."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        in_worker = "PYTEST_XDIST_WORKER" in os.environ
        patch.setenv("HPCDA_CACHE", str((base.parent if in_worker else base) / "cache"))
        yield


@pytest.fixture(scope="session", autouse=True)
def quick_starts():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(TESTS / "startup"), prepend=os.pathsep)
        yield


@pytest.fixture(scope="session", autouse=True)
def no_waits_for_the_disk():
    """Only a power cut would show the difference. Processes that the tests start still wait."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """Every campaign ends by collecting garbage. Spare it what earlier modules left for good."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def shared_programs():
    from tests.programs import sharing

    with sharing():
        yield


@pytest.fixture(autouse=True)
def own_programs_if_patched(request):
    """A patch may change what is traced, unless the test is marked with `same_programs`."""
    from tests.programs import sharing

    patches = "monkeypatch" in request.fixturenames
    with sharing(not patches or bool(request.node.get_closest_marker("same_programs"))):
        yield


@pytest.fixture(scope="session")
def two_ranks():
    """`two_ranks("run", ...)` is `mpiexec -n 2 hpcda run ...`, on ranks that all tests share."""
    from tests.ranks import standing_ranks

    with standing_ranks(2) as ranks:
        yield ranks


def shared_folder(name):
    if not (SHARED / name).is_dir():
        pytest.skip(f"needs the reference files in {SHARED / name} (set HPCDA_SHARED to move them)")
    return SHARED / name


@pytest.fixture(scope="session")
def conformance():
    return shared_folder("conformance")


@pytest.fixture(scope="session")
def real_data():
    return shared_folder("data")


@pytest.fixture(scope="session")
def tiny_config(tmp_path_factory):
    """The config of a campaign with 7 particles and 3 cycles, on a tiny random model."""
    from fixtures.tiny import write_inputs

    return write_inputs(tmp_path_factory.mktemp("inputs"))


@pytest.fixture(scope="session")
def tiny_campaign(tiny_config, tmp_path_factory):
    """That campaign's folder after an uninterrupted run in one process. Do not change it."""
    import hpcda

    return hpcda.run(tiny_config, tmp_path_factory.mktemp("uninterrupted"))


@pytest.fixture(scope="session")
def ring_campaign(tmp_path_factory):
    """The folder of a finished campaign on Lorenz-96, with `RING`. Do not change it."""
    import hpcda
    from fixtures.ring import RING

    return hpcda.run("lorenz96", tmp_path_factory.mktemp("ring"), RING)
