"""Kill tiny campaigns with SIGKILL at seeded random moments, resume them, and count the losses.

python benchmarks/faults.py [--kills 50] [--seed 0] [--method auxiliary] [--ranks N]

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

import numpy as np
import pandas as pd
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))

from fixtures import victim
from fixtures.launch import launch
from fixtures.tiny import write_inputs
from fixtures.victim import Kill
from hpcda.errors import HpcdaError
from hpcda.store import open_store
from hpcda.store.feedback import read_feedback
from tests.conftest import QUICK_COMPILING

CYCLES = 12
STORES = ("analysis.zarr", "free.zarr")
TOLERANCE = 1e-4  # layouts may round differently; the tiny model's fields are of order 1
LOSSES = ("cycles_lost", "particles_lost", "bad_reads", "failed_runs", "results_differing")


def draw_kill(generator: random.Random, fixed: int | None) -> Kill:
    """A kill within about the first two cycles that a run works on."""
    ranks, kind = generator.choice([1, 1, 2, 2, 3]), generator.choice(["write", "rename", "timer"])
    ranks = fixed or ranks
    rank = 0 if kind == "rename" else generator.randrange(ranks)  # others rename few files or none
    events = {"write": 140 // ranks, "rename": 200, "timer": 14 // ranks}[kind]
    return Kill(ranks, rank, kind, generator.randint(1, events), generator.uniform(0, 0.2))


class Trial:
    """One campaign in `work`, to be killed again and again, beside an uninterrupted one."""

    def __init__(self, config: Path, expected: Path, work: Path, *options: str) -> None:
        self.folder, self._journal, self._expected = work / "campaign", work / "journal", expected
        self._command = ("run", config, "--out", self.folder, *options)
        self._seen = dict.fromkeys(STORES, 0)
        self.counts: Counter[str] = Counter()
        work.mkdir(parents=True, exist_ok=True)
        self._journal.touch()

    def run(self, ranks: int, kill: Kill | None = None) -> bool:
        """Run the command, and check what a reader then sees. Returns whether the kill struck."""
        before = self._entries()["killed"]
        result = launch(
            ranks if ranks > 1 else None,
            *(victim.__file__, self._journal, json.dumps(kill), *self._command),
            env={"TMPDIR": str(self._journal.parent)},
            check=False,
            timeout=900,
        )
        struck = self._entries()["killed"] > before
        if result.returncode and not struck:
            self.counts["failed_runs"] += 1
            print(result.stderr, file=sys.stderr)
        for name in STORES:
            self._read(name)
        return struck

    def losses(self) -> dict[str, int]:
        """The losses of a campaign that has run to its end."""
        repeated = [line for line, count in self._entries().items() for _ in range(count - 1)]
        counts = self.counts + Counter(f"{line.split()[0]}s_lost" for line in repeated)
        counts["results_differing"] = int(
            any(self._whole_cycles(name) != self._truth(name).sizes["time"] for name in STORES)
        )
        return {name: counts[name] for name in LOSSES}

    def _entries(self) -> Counter[str]:
        return Counter(self._journal.read_text().splitlines())

    def _truth(self, name: str) -> xr.Dataset:
        return open_store(self._expected / name, dask=False)

    def _read(self, name: str) -> None:
        cycles = self._whole_cycles(name)
        if cycles is None:
            self.counts["bad_reads"] += 1
        else:
            self.counts["cycles_lost"] += max(0, self._seen[name] - cycles)
            self._seen[name] = cycles

    def _whole_cycles(self, name: str) -> int | None:
        """How many cycles plain xarray sees; None unless they are the uninterrupted run's."""
        if not (self.folder / name).exists():
            return 0
        try:
            seen = xr.open_zarr(self.folder / name, chunks=None).load()
            xr.testing.assert_equal(seen, open_store(self.folder / name, dask=False))
            lengths = {dim: slice(size) for dim, size in seen.sizes.items() if "time" in str(dim)}
            for key, truth in self._truth(name).isel(lengths).data_vars.items():
                if not str(key).endswith(("_seconds", "_moved")):  # these depend on the layout
                    np.testing.assert_allclose(seen[key], truth, TOLERANCE, TOLERANCE, err_msg=key)
            if name == STORES[0]:
                ours = read_feedback(self.folder)
                theirs = read_feedback(self._expected, range(1, seen.sizes["time"] + 1))
                pd.testing.assert_frame_equal(ours, theirs, atol=TOLERANCE)
        except (AssertionError, HpcdaError, KeyError, ValueError) as error:
            print(f"{self.folder / name}: {error}", file=sys.stderr)
            return None
        return seen.sizes["time"]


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
