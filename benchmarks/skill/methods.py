"""The default filter against its rivals, and its smoother, on fixed models.

python -m benchmarks.skill.methods [CASE...] [--out DIR]

A seed draws the noise and, but for `real`, the truth. Campaigns in DIR are not run again. All cases
but `lorenz96` and `physics` need the shared testbeds, and the truths need the extra `simulate`.
"""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

import hpcda
from fixtures.campaigns import interval, pooled, run_quietly, score
from fixtures.environment import SHARED

SPARSE = {"kind": "points", "count": 100, "variables": ["temperature"], "error": 0.1}
PLAIN, REAL = (SHARED / "testbeds" / name / "campaign.toml" for name in ("plain", "real"))
# On the exact models a run of the model is the cost. The default makes 34 in a cycle, the LETKF one
# for each particle, and the others two. All get opposite pairs of noise, as the default does.
RIVALS: dict[str, dict[str, Any]] = {
    "letkf": {"filter.method": "letkf", "filter.particles": 34},
    "guided": {"filter.method": "guided", "filter.particles": 18, "filter.antithetic": True},
    "paper, tuned": {
        "filter.method": "auxiliary",
        "filter.particles": 18,
        "filter.antithetic": True,
    },
}
TUNED_SHARE = {"physics": [0.9, 0.95], "lorenz96": [0.7, 0.8]}  # of N_eff, chosen with seed 10
RELEASE = {"release": {"version": 1}}  # the hybrid and the sampler of 017a40f
CASES: dict[str, tuple[str | Path, dict[str, Any], dict[str, dict[str, Any]]]] = {
    "plain": (PLAIN, {}, RELEASE),
    "sparse": (PLAIN, {"observations.synthetic": [SPARSE]}, RELEASE),
    "real": (REAL, {}, {}),
    "physics": ("physics", {}, RIVALS),
    "lorenz96": ("lorenz96", {"cycles": 30, "filter.particles": 16}, RIVALS),
}
SMOOTHED, LAG = ("plain", "physics", "lorenz96"), 2


def campaign(case: str, method: str, seed: int, out: Path) -> Path:
    source, settings, rivals = CASES[case]
    settings = settings | rivals.get(method, {})
    settings |= {"seed": seed, "free.members": 0, "output.report": False}
    if method == "paper, tuned":
        settings["filter.n_eff_share"] = TUNED_SHARE[case]
    if source == PLAIN:
        if not (truth := out / f"truth-{seed}.nc").exists():
            hpcda.simulate(truth, days=16, seed=seed)
        settings["reference.path"] = str(truth)
    run_quietly(hpcda.load_config(source, settings), folder := out / case / method / f"seed-{seed}")
    return folder


def misfit(folder: Path) -> float:
    """A member's RMS departure over the second half, in units of the observations' error."""
    rows = hpcda.read_feedback(folder)
    rows = rows.iloc[len(rows) // 2 :]
    squares = (rows.value - rows.analysis_mean) ** 2 + rows.analysis_spread**2
    return float(np.sqrt(np.mean(squares / rows.error**2)))


def study(case: str, options: argparse.Namespace) -> dict[str, dict[str, list[float]]]:
    """By method, intervals over the seeds. Ratios pair campaigns of one seed."""
    methods = ["default", *CASES[case][2]]
    folders = {m: [campaign(case, m, seed, options.out) for seed in options.seeds] for m in methods}
    scores = {method: list(map(score, folders[method])) for method in methods}
    found = {
        method: {
            "first field": interval(np.array([run["rmse"][0] for run in own])),
            **{
                f"default's {key}": interval(pooled(scores["default"], key) / pooled(own, key))
                for key in ("rmse", "crps")
            },
            "spread / skill": interval(pooled(own, "spread_skill")),
            "misfit": interval(np.array(list(map(misfit, folders[method])))),
        }
        for method, own in scores.items()
    }
    if case in SMOOTHED:
        with redirect_stdout(sys.stderr):
            for folder in folders["default"]:
                hpcda.smooth(folder, LAG)
        before, after = (
            [score(folder, name, LAG) for folder in folders["default"]]
            for name in ("filter", "smoothed")
        )
        found["smoothed"] = {
            "over its filter": interval(pooled(after, "rmse") / pooled(before, "rmse")),
            "spread / skill": interval(pooled(after, "spread_skill")),
        }
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--out", type=Path, default=Path("runs/methods"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[20, 21, 22, 23, 24])
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}; choose from {', '.join(CASES)}")
    options.out.mkdir(parents=True, exist_ok=True)
    try:
        results = {case: study(case, options) for case in options.cases or CASES}
    except hpcda.HpcdaError as error:
        parser.exit(error.exit_status, f"{error}\n")

    for case, methods in results.items():
        for method, row in methods.items():
            cells = (
                "{}: {:.3g} ({:.3g}-{:.3g})".format(key, *figures) for key, figures in row.items()
            )
            print(f"{case:<10}{method:<14}" + "  ".join(cells))
    print("`first field` is an RMSE. The default's scores are over those of the row's method.")
    print(json.dumps(results))


if __name__ == "__main__":
    main()
