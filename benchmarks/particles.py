"""The paper's experiment on the exact `physics`: its filter by N, and by its thresholds of N_eff.

python -m benchmarks.particles [--out DIR]

Campaigns in DIR are not run again. The largest takes a quarter of an hour on one core.
"""

import argparse
import json
from pathlib import Path

import hpcda
from fixtures.campaigns import SCORES, pooled, run_quietly, score

PAPER, HIGH = (60 / 256, 70 / 256), (0.9, 0.95)
RUNS = [
    *(("auxiliary", 16, share) for share in (PAPER, (0.45, 0.55), (0.7, 0.8), HIGH)),
    ("guided", 16, PAPER),
    ("hybrid", 16, PAPER),
    ("auxiliary", 256, PAPER),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/particles"))
    parser.add_argument("--seed", type=int, default=10)
    options, rows = parser.parse_args(), []
    print(f"{'method':<10}{'N':>4}{'N_eff':>12}{'/ free':>8}", *(f"{key:>12}" for key in SCORES))
    for method, count, share in RUNS:
        table = {"method": method, "particles": count, "n_eff_share": share}
        settings = {"filter": table, "seed": options.seed, "output.report": False}
        folder = options.out / f"{method}-{count}-{share[0]:.2f}-{options.seed}"
        run_quietly(
            hpcda.load_config("physics", settings | {"free.members": 0 if rows else 16}), folder
        )
        if not rows:
            free = pooled([score(folder, "free")], "rmse")[0]
        scores = score(folder)
        found = {key: float(pooled([scores], key)[0]) for key in SCORES}
        rows.append(table | found | {"over_free": float(found["rmse"] / free)})
        window = "{:.0f}-{:.0f}".format(*(count * one for one in share)) * (method == "auxiliary")
        cells = (f"{value:12.3f}" for value in found.values())
        print(f"{method:<10}{count:>4}{window:>12}{rows[-1]['over_free']:8.2f}", *cells, flush=True)
    print(json.dumps(rows))


if __name__ == "__main__":
    main()
