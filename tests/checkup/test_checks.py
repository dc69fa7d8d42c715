"""Each check can fail, and says why."""

import errno
import fcntl
import math
from contextlib import nullcontext
from dataclasses import replace

import jax
import pytest

from hpcda.campaign.programs.attention import Comparison
from hpcda.checkup import examination, folder, ranks, restarting, timing
from hpcda.checkup.site import Site
from hpcda.parallel import World
from hpcda.store import files, locking, space
from tests.store.test_space import lustre, plain  # noqa: F401 (a fixture)


@pytest.fixture
def examine(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_particle_shape", lambda: (2, 3, 4, 5))
    site = Site(World(), ["here"], tmp_path)
    return lambda name: examination.examine(site, name)


def gpu(host="a", uuid="0" * 32, **changes):
    return ranks.Binding(host, ("H100",), (uuid,), 4, frozenset(range(8)))._replace(**changes)


@pytest.mark.parametrize(
    ("second", "status", "words"),
    [
        (gpu(uuid="1" * 32), "ok", "rank 1 on a: 1 × H100 (11111111), 8 core(s)"),
        (gpu(), "FAIL", "Ranks 0 and 1 share GPU"),
        (gpu("b", kinds=("cpu",), uuids=()), "FAIL", "Rank 1 on b has 4 GPU(s), but JAX uses none"),
        (gpu("b", "1", is_right=False), "FAIL", "--exclude=b"),
        (gpu("b.site.org", "1", is_right=False, node="n2"), "FAIL", "--exclude=n2 "),
        (gpu("b", "1", kinds=("A100",)), "warn", "devices differ"),
        (gpu("b", uuids=()), "warn", "does not say which GPU"),
    ],
)
def test_bindings(second, status, words):
    outcome = ranks.judge([gpu(), second], wants_cpu=False)
    assert outcome.status == status and words in outcome.detail + outcome.fix
    assert bool(outcome.fix) == (status != "ok")


def test_ranks_on_one_core():
    outcome = ranks.judge([gpu(uuid=uuid, cores=frozenset({0})) for uuid in "01"], False)
    assert outcome.status == "warn" and "cpus_per_task" in outcome.fix


def test_locks(examine, monkeypatch):
    assert examine("locks").status == "ok"
    monkeypatch.setattr(locking, "BEAT_SECONDS", 0.05)

    def no_flock(*_):
        raise OSError(errno.ENOSYS, "")

    monkeypatch.setattr(fcntl, "flock", no_flock)
    assert examine("locks").status == "warn"
    monkeypatch.setattr(folder, "lock", lambda _: nullcontext())
    assert examine("locks").status == "FAIL"


def test_reservation(examine, monkeypatch):
    monkeypatch.setattr(space, "_fallocate", lambda *_: errno.EOPNOTSUPP)
    assert examine("reserve").status == "warn"
    monkeypatch.setattr(space, "_fallocate", lambda *_: errno.EDQUOT)
    assert examine("reserve").status == "FAIL" and "quota" in examine("reserve").detail


@pytest.mark.parametrize(("user", "status", "count"), [(None, "ok", 98), (plain(2), "warn", 2)])
def test_stripes(tmp_path, lustre, user, status, count):  # noqa: F811
    (scratch := tmp_path / "scratch").mkdir()
    lustre |= {tmp_path: plain(1), scratch: user} | ({scratch / "striped": user} if user else {})
    outcome = examination.examine(Site(World(), ["here"], scratch), "stripes")
    assert outcome.status == status and f"get {count} stripe(s)" in outcome.detail


def test_a_write_that_is_lost(examine, monkeypatch):
    write_at = files.write_at
    monkeypatch.setattr(files, "write_at", lambda *given: given[2] and write_at(*given))
    assert examine("speed").status == "FAIL"


def test_an_exception_is_one_failure(examine, monkeypatch):
    monkeypatch.setitem(examination.ANYWHERE, "devices", lambda _: 1 / 0)
    outcome = examine("devices")
    assert outcome.status == "FAIL" and "ZeroDivisionError" in outcome.detail


def test_a_wrong_kernel(examine, monkeypatch):
    monkeypatch.setattr(timing, "compare_attention", lambda *_: Comparison(0.01, 2, 1, 0.3, 0))
    assert examine("kernel").status == "FAIL"


def test_the_call_as_on_a_gpu(examine, monkeypatch):
    tiny = replace(timing.SMALL.architecture, width=8, feed_forward=8, mesh_size=1, hops=1)
    monkeypatch.setattr(timing, "OFFICIAL", timing.Size(30, tiny))
    monkeypatch.setattr(Site, "on_gpus", True)
    outcome = examine("call")
    assert outcome.status == "ok", outcome.detail
    assert "at the official size took" in outcome.detail and "Projection" in outcome.detail
    assert 0.1 <= float(outcome.detail.split("by rank: ")[1].split()[0]) < 100


def test_the_official_call_traces_and_costs_what_the_projection_assumes():
    sampling = timing.Sampling(timing.OFFICIAL, "plain")
    model = jax.eval_shape(sampling.model)
    assert sampling.particle.shape == (2, 181, 360, 84)
    assert sampling.conditions.observations.values.size == 57_960
    assert sampling.call_flop(model) == pytest.approx(timing.GUIDED_FLOP, rel=0.05)
    assert sampling.call_flop(model, guided=False) == pytest.approx(timing.FREE_FLOP, rel=0.05)


def test_the_projection():
    cycle = math.ceil(256 / 24) * 0.5 * (118 + 119 * 2.34 / 11.9)
    assert timing.project(0.5, 24).endswith(
        f"59 s a particle and, on 24 such device(s), {cycle / 60:.0f} minutes a cycle and "
        f"{30 * cycle / 3600:.1f} hours in all."
    )


def test_the_campaign(examine, monkeypatch, tmp_path):
    monkeypatch.setenv("HPCDA_CACHE", str(tmp_path))
    before = jax.config.values[restarting.THRESHOLD]
    jax.config.update(restarting.THRESHOLD, 1000)
    try:
        outcome = examine("campaign")
    finally:
        jax.config.update(restarting.THRESHOLD, before)
    assert list(tmp_path.glob("programs/*/*-cache"))
    assert outcome.status == "ok" and "stopped after cycle" in outcome.detail, outcome.detail
