"""Kill tiny campaigns with SIGKILL at seeded random moments, resume them, and count the losses.

python -m benchmarks.safety.faults [--kills 50] [--seed 0] [--method auxiliary] [--ranks N]

Each kill hits a random rank of a run on 1 to 3 ranks, and the same command then goes on. Needs the
`test` extra. The exit status is 1 if anything was lost.
"""

import argparse
import json
import os
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

from fixtures.environment import QUICK_COMPILING
from fixtures.launch import launch
from fixtures.tiny import write_inputs
from fixtures.trial import LOSSES, Trial
from fixtures.victim import Kill

CYCLES = 12


def draw_kill(generator: random.Random, fixed: int | None) -> Kill:
    """A kill within about the first two cycles that a run works on."""
    ranks, kind = generator.choice([1, 1, 2, 2, 3]), generator.choice(["write", "rename", "timer"])
    ranks = fixed or ranks
    rank = 0 if kind == "rename" else generator.randrange(ranks)  # others rename few files or none
    events = {"write": 140 // ranks, "rename": 200, "timer": 14 // ranks}[kind]
    return Kill(ranks, rank, kind, generator.randint(1, events), generator.uniform(0, 0.2))


def measure(kills: int, seed: int, method: str, ranks: int | None, work: Path) -> Counter[str]:
    config, expected = write_inputs(work, CYCLES + 2), work / "whole"
    options = f"--set=cycles={CYCLES}", f"--set=filter.method={method}"
    launch(ranks, "-m", "hpcda", "run", config, "--out", expected, *options)
    generator, totals = random.Random(seed), Counter(kills=0)
    while totals["kills"] < kills and not totals["failed_runs"]:
        totals["campaigns"] += 1
        trial = Trial(config, expected, work / str(totals["campaigns"]), *options)
        while totals["kills"] < kills:
            kill = draw_kill(generator, ranks)
            if not trial.run(kill.ranks, kill):
                break
            totals.update(["kills", f"kills_by_{kill.kind}", f"kills_on_{kill.ranks}_ranks"])
            totals["kills_of_other_ranks_than_0"] += kill.rank > 0
            print(f"{totals['kills']:3} {kill}", file=sys.stderr, flush=True)
        else:
            trial.run(ranks or 2)
        totals.update(trial.losses())
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="auxiliary", help="of the filter")
    parser.add_argument("--ranks", type=int, help="of every run, so that all round alike")
    options = parser.parse_args()
    if options.kills < 1:
        parser.error("use at least 1 kill")
    with tempfile.TemporaryDirectory() as work:
        os.environ |= {"HPCDA_CACHE": work, "XLA_FLAGS": QUICK_COMPILING}
        totals = measure(options.kills, options.seed, options.method, options.ranks, Path(work))
    results = {name: totals[name] for name in [*sorted(totals.keys() - set(LOSSES)), *LOSSES]}
    print("\n".join(f"{name:<30}{count:4}" for name, count in results.items()))
    print(json.dumps(results))
    sys.exit(any(totals[name] for name in LOSSES))


if __name__ == "__main__":
    main()
