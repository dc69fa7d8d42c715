"""A toy filter that every rank checks against plain numpy. Rank 0 prints what it saw, as JSON."""

import gc
import json
import os
import signal
import sys

import jax
import numpy as np

from hpcda.errors import InputError
from hpcda.parallel import Ensemble, ParticleMap, join_world

SHAPE = (2, 3, 5)
STOPS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
compilations, computed, signals = [], [], []


def count_compilation(event, duration, **details):
    if event.endswith("backend_compile_duration"):
        compilations.append(event)


def first_state(number):
    return np.random.default_rng(number).normal(size=SHAPE).astype(np.float32)


def advance(number, particle, shared):
    noise = jax.random.normal(jax.random.fold_in(shared["key"], number))
    state = shared["gain"] * particle + number + shared["cycle"]
    return {"state": state, "score": state.mean(), "noise": noise}


def check_filter(world, size, batch):
    """Run four cycles, the last from a single ancestor, and return the states moved in each."""
    loaded = []
    if world.size > 1:
        from hpcda.parallel import mpi_world

        mpi_world.PIECE_BYTES = 50  # so that a state travels in several messages
    ensemble = Ensemble.build(world, size, SHAPE, lambda n: loaded.append(n) or first_state(n))
    assert loaded == ensemble.numbers
    expected = np.stack([first_state(number) for number in range(size)])
    key = jax.random.key(1)
    noises = [float(jax.random.normal(jax.random.fold_in(key, n))) for n in range(size)]
    fixed = world.replicate({"gain": np.full(SHAPE, 0.5), "key": key})
    program, random, moved, arrays = (
        ParticleMap(world, advance, batch),
        np.random.default_rng(0),
        [],
        [],
    )

    for cycle in range(4):
        ancestors = random.integers(size, size=size) if cycle < 3 else np.zeros(size, int)
        ensemble, traffic = ensemble.resample(ancestors)
        assert traffic.bytes == traffic.states * first_state(0).nbytes
        assert len(ensemble.numbers) <= len(world.local_devices) * -(-size // jax.device_count())
        moved.append(traffic.states)
        expected = expected[ancestors]
        for number, particle in ensemble.items():
            np.testing.assert_allclose(particle, expected[number], rtol=1e-5, atol=1e-6)

        expected = 0.5 * expected + np.arange(size).reshape(-1, 1, 1, 1) + cycle
        skip = set(range(0, size, 3)) if cycle == 2 else set()
        states = {number: expected[number] for number in ensemble.numbers if number in skip}
        for numbers, outputs in program(ensemble, fixed | {"cycle": cycle}, skip):
            assert world.any(bool(numbers))
            assert not set(numbers) & (set(states) | skip)
            np.testing.assert_allclose(outputs["noise"], [noises[n] for n in numbers], rtol=1e-5)
            states.update(zip(numbers, outputs["state"], strict=True))
        means = ensemble.gathered({number: state.mean() for number, state in states.items()})
        np.testing.assert_allclose(means, expected.mean((1, 2, 3)), rtol=1e-5, atol=1e-6)
        ensemble = ensemble.replaced(states.pop)
        assert not states
        blocks = {n: np.full((3, 2), n) + np.arange(3)[:, None] / 4 for n in ensemble.numbers}
        rows = ensemble.dealt(blocks, [np.arange(rank % 3, 2) for rank in range(world.size)])
        wanted = np.arange(size)[:, None] + np.arange(world.rank % 3, 2) / 4
        np.testing.assert_array_equal(rows[..., 1], wanted)
        for number, particle in ensemble.by_bands(lambda members, _: members[::-1]).items():
            np.testing.assert_allclose(particle, expected[-1 - number], rtol=1e-5, atol=1e-6)
        arrays.append(len(jax.live_arrays()))
        if cycle == 0:
            assert compilations
            compilations.clear()
    assert not compilations
    assert arrays[-1] <= arrays[0], arrays
    return moved


def check_only_real_work_is_done(world):
    def record(number, particle, shared):
        jax.debug.callback(lambda number: computed.append(int(number)), number)
        return particle

    ensemble = Ensemble.build(world, 7, SHAPE, first_state)
    list(ParticleMap(world, record)(ensemble, None, skip={1, 2}))
    jax.effects_barrier()
    assert sorted(computed) == [number for number in ensemble.numbers if number not in (1, 2)]


def check_collectives(world):
    ranks = list(range(world.size))
    assert world.allgather("x" * world.rank) == ["x" * rank for rank in ranks]
    assert world.broadcast({"from": world.rank}) == {"from": 0}
    assert world.on_root(lambda: world.rank + 5) == 5
    assert world.sum([world.rank, 1]).tolist() == [sum(ranks), world.size]
    assert world.any(world.rank == ranks[-1]) and not world.any(False)
    caught = None
    try:
        with world.agreeing():
            if world.rank == ranks[-1]:
                raise InputError("only here")
            world.allgather(None)
    except InputError as error:
        caught = str(error)
    assert caught == "only here"


gc.disable()  # old ensembles must be freed at once, not at some later collection
for stop in STOPS:
    signal.signal(stop, lambda number, frame: signals.append(signal.Signals(number).name))
jax.monitoring.register_event_duration_secs_listener(count_compilation)
if "UNEVEN_DEVICES" in os.environ:
    jax.config.update("jax_num_cpu_devices", 1 + int(os.environ["PMI_RANK"]))
world = join_world()
with world.failing_together():
    assert join_world() is world
    for stop in STOPS:
        signal.raise_signal(stop)
    check_collectives(world)
    check_only_real_work_is_done(world)
    report = {
        "ranks": world.size,
        "devices": world.mesh.size,
        "moved": check_filter(world, size=7, batch=2),
        "moved_of_two": check_filter(world, size=2, batch=1),
        "signals": world.allgather(signals),
        "mpi": "mpi4py.MPI" in sys.modules,
        "proxy": os.environ.get("https_proxy"),
    }
    if world.is_root:
        print(json.dumps(report))
