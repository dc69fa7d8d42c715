"""What the microwave sounder costs: its operator for one member at 1°, and its screening.

python -m benchmarks.cost.sounder

The views are ATMS's, at random places and times, which is the worst order for the memory's caches.
"""

import argparse
import json
import time
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

from hpcda.data.layout import Layout
from hpcda.models.gencast import stand_ins
from hpcda.observations.instruments.sounder import CHANNELS, Sounder
from hpcda.observations.operators.columns import Columns

SCREENED_ROWS = 1_000_000


def views(count: int, channels: tuple[int, ...]) -> pd.DataFrame:
    random = np.random.default_rng(0)
    one_each = pd.DataFrame(
        {
            "time": np.datetime64("2018-11-02", "s") + random.integers(43200, size=count),
            "lat": np.degrees(np.arcsin(random.uniform(-1, 1, count))),
            "lon": random.uniform(0, 360, count),
            "age": random.uniform(0, 1, count),
            "zenith": random.uniform(-64, 64, count),
            "ground": random.exponential(300, count),
            "land": random.integers(2, size=count).astype(float),
        }
    ).assign(station="npp", sensor="atms", flagged=False)
    rows = one_each.astype({"sensor": "category"}).loc[one_each.index.repeat(len(channels))]
    channel, value = np.tile(np.float64(channels), count), random.normal(250, 10, len(rows))
    return rows.reset_index(drop=True).assign(channel=channel, value=value)


def two_frames(layout: Layout) -> jax.Array:
    state = np.random.default_rng(1).standard_normal((2, *layout.shape), np.float32)
    share = np.array(layout.levels) / 1000
    temperature, humidity = (layout.channels_of(name) for name in Sounder().fields(layout))
    state[..., temperature] += np.maximum(288 * share**0.19, 215)
    state[..., humidity] = 8e-3 * share**3 * (1 + state[..., humidity] / 2)
    return jax.device_put(state)


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """Of all threads together, in the fastest run."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        jax.block_until_ready(work())
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--views", type=int, default=100_000)
    reports = views(parser.parse_args().views, CHANNELS["atms"])
    layout = stand_ins.channels(1).state
    given = jax.device_put(Columns.of(Sounder(), reports, layout)), two_frames(layout)
    results: dict[str, float] = {"rows": len(reports)}
    programs = {
        "values": lambda operator, state: operator(state),
        "gradient": jax.grad(lambda operator, state: operator(state).sum(), argnums=1),
    }
    for name, program in programs.items():
        start = time.process_time()
        compiled = jax.jit(program).lower(*given).compile()
        results[f"compile {name}, CPU s"] = time.process_time() - start
        results[f"{name}, CPU s"] = cpu_seconds(lambda compiled=compiled: compiled(*given))
    whole = views(SCREENED_ROWS // 22, tuple(range(1, 23)))
    results["screen a million rows, CPU s"] = cpu_seconds(lambda: Sounder().faults(whole))
    print(pd.Series(results).to_string(float_format="{:.2f}".format))
    print(json.dumps(results))


if __name__ == "__main__":
    main()
