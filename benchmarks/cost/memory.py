"""Hold `hpcda check`'s estimate of a rank's host memory to the peak of real runs. Linux only.

python -m benchmarks.cost.memory [CASE...]

The exit status is 1 unless every estimate is from 0 to 30 % above its peak.
"""

import argparse
import json
import os
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import pandas as pd

import hpcda
from benchmarks.cost.scaling import Runner
from fixtures import official, tiny
from hpcda.models.gencast import stand_ins
from hpcda.models.gencast.checkpoint import write_checkpoint

SHORT = {"cycles": 3, "output.report": False}
NARROW = SHORT | {"cycles": 2, "sampler.steps": 2, "observations.synthetic.0.stride": 12}
# A preset or the degrees of a narrow network with all 84 channels, the ranks, and the settings.
CASES: dict[str, tuple[Any, int, dict[str, Any]]] = {
    "lorenz96": ("lorenz96", 1, SHORT),
    "demo": ("demo", 1, SHORT),
    "demo-2": ("demo", 2, SHORT),
    "auxiliary": (2, 1, NARROW | {"filter.particles": 48, "filter.n_eff": [8, 12]}),
    "hybrid": (2, 1, NARROW | {"filter.method": "hybrid", "filter.particles": 16}),
    "hybrid-2": (2, 2, NARROW | {"filter.method": "hybrid", "filter.particles": 32}),
}


def narrow(degrees: float, folder: Path) -> Path:
    path, channels = tiny.write_inputs(folder), stand_ins.channels(degrees)
    write_checkpoint(folder / "checkpoint.npz", stand_ins.random_checkpoint(tiny.NETWORK, channels))
    official.write_trajectory(folder / "trajectory.nc", channels, frames=4)
    return path


def measure(name: str, work: Path) -> dict[str, Any]:
    source, ranks, settings = CASES[name]
    source = source if isinstance(source, str) else narrow(source, work)
    config = hpcda.load_config(source, settings | {"slurm.tasks_per_node": ranks})
    with redirect_stdout(sys.stderr):
        parts = hpcda.check(config).host_memory
    _, probes = Runner("mpiexec", work)(config, ranks)
    estimate, peak = sum(parts.values()), max(max(probe["peak_bytes"]) for probe in probes)
    return {
        "case": name,
        "estimate_mb": estimate / 1e6,
        "peak_mb": peak / 1e6,
        "ratio": estimate / peak,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    rows = []
    for name in parser.parse_args().cases or CASES:
        with tempfile.TemporaryDirectory() as work:
            os.environ["HPCDA_CACHE"] = work  # so that the run compiles
            rows.append(measure(name, Path(work)))
            print(rows[-1], file=sys.stderr, flush=True)
    print(pd.DataFrame(rows).round(2).to_string(index=False))
    print(json.dumps({"cases": rows}))
    return not all(1 <= row["ratio"] <= 1.3 for row in rows)


if __name__ == "__main__":
    sys.exit(main())
