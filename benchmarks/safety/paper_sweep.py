"""Run the sweep of docs/paper.md, as it is written there, on narrow random weights.

python -m benchmarks.safety.paper_sweep [--degrees 30] [--work DIR]

Only sizes are overridden, and `--submit` is left out. The errors mean nothing: this shows that the
runs and the report work. The exit status is 1 if a run lacks a score beside a published figure.
"""

import argparse
import json
import os
import shlex
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from fixtures import official
from hpcda import cli

GUIDE = Path(__file__).parents[2] / "docs" / "paper.md"
CYCLES = 2
SMALL = {
    "cycles": CYCLES,
    "published.cycles": [CYCLES, CYCLES],
    "filter.particles": 4,
    "filter.n_eff": [2, 3],
    "sampler.steps": 2,
    "output.members": 2,
}


def documented_sweep() -> list[str]:
    """The command's words after `hpcda`, without `--submit` and `--out`."""
    lines = GUIDE.read_text(encoding="utf-8").replace("\\\n", " ").splitlines()
    (words,) = (shlex.split(line)[1:] for line in lines if line.startswith("hpcda sweep "))
    return words[: words.index("--out")]


def measure(work: Path, degrees: float) -> dict[str, Any]:
    os.environ["HPCDA_CACHE"] = str(work / "cache")
    official.fill_cache(work / "cache", degrees, CYCLES + 2)
    sizes = [f"--set={key}={json.dumps(value)}" for key, value in SMALL.items()]
    start = time.process_time()
    if status := cli.main([*documented_sweep(), *sizes, "--out", str(work / "sweep")]):
        sys.exit(status)
    summary = json.loads((work / "sweep" / "summary.json").read_text())
    scored = [
        all(setting["filter"].values()) and all(setting["free"].values())
        for group in summary["published"]
        for setting in group["settings"]
    ]
    seconds = round(time.process_time() - start)
    return {"runs": summary["runs"], "scored": sum(scored), "cpu_seconds": seconds}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--degrees", type=float, default=30, help="the grid's spacing")
    parser.add_argument("--work", type=Path, help="keep the cache and the sweep in this folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        found = measure(options.work or Path(folder), options.degrees)
    print(json.dumps(found))
    return found["scored"] != found["runs"]


if __name__ == "__main__":
    sys.exit(main())
