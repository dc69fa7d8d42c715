"""Measure the report's time, memory and page on made-up 1° campaigns.

python -m benchmarks.cost.report [--work DIR] [--cases short paper wide]

Each store is deleted after its report. The largest takes 12 GB.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fixtures.made_up import MadeUp
from hpcda.models.gencast import stand_ins

# With as many threads as a report ever uses, whatever this machine has.
REPORT = """
import json, sys, time
from pathlib import Path
import hpcda, hpcda.verification.tasks as tasks
import hpcda.verification.findings as findings

tasks.CPU_COUNT, score, taken = tasks.MAX_THREADS, findings.score, {}

def timed(*arguments, **options):
    start = time.process_time()
    scores = score(*arguments, **options)
    taken["scoring CPU s"] = time.process_time() - start
    return scores

findings.score = timed
hpcda.report(sys.argv[1])
peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
print(json.dumps(taken | {"whole CPU s": time.process_time(), "peak GiB": peak / 2**20}))
"""


class Quick(MadeUp):
    """One field of noise, turned about the pole, stands for all."""

    @cached_property
    def _noise(self) -> np.ndarray:
        return super().noise(0)

    def noise(self, *seed: int) -> np.ndarray:
        turn = np.random.default_rng(seed).integers(self._noise.shape[1:])
        return np.roll(self._noise, turn, (1, 2))


def cases() -> dict[str, MadeUp]:
    """`paper` has the paper's fields, cycles, observations and draws; `wide` has its members."""
    layout = stand_ins.channels(1).state
    observed = "2m_temperature", "temperature"
    paper: dict[str, Any] = {"observed": observed, "stride": 4, "draws": 32}
    return {
        "short": Quick(layout, cycles=10, members=6, free=4, **paper),
        "paper": Quick(layout, cycles=30, members=6, free=4, **paper),
        "wide": Quick(layout.only(["temperature"]), 2, 256, free=0, ancestors=90, stride=4),
    }


def measure(case: MadeUp, folder: Path) -> dict[str, float]:
    case.write(folder)
    shutil.rmtree(folder / "restart")
    size = sum(path.stat().st_size for path in folder.glob("*.zarr/*/*")) / 1e9
    command = [sys.executable, "-c", REPORT, str(folder)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    row = {"cycles": case.cycles, "members": case.members + case.free, "store GB": size}
    row |= json.loads(printed.splitlines()[-1])
    page = (folder / "report.html").stat().st_size / 1e6
    return row | {"scoring s / GB": row["scoring CPU s"] / size, "page MB": page}


def main() -> None:
    known = cases()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--work", type=Path, default=Path(), help="where the stores are made")
    parser.add_argument("--cases", nargs="+", choices=known, default=list(known))
    options = parser.parse_args()

    results = {}
    for name in options.cases:
        with tempfile.TemporaryDirectory(dir=options.work) as work:
            results[name] = measure(known[name], Path(work) / name)
        print(name, results[name], file=sys.stderr, flush=True)
    print(f"{'':<16}" + "".join(f"{name:>9}" for name in results))
    for key in results[options.cases[0]]:
        print(f"{key:<16}" + "".join(f"{row[key]:>9.4g}" for row in results.values()))
    print(json.dumps(results))


if __name__ == "__main__":
    main()
