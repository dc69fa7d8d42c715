"""Cost against error for the paper's sampler and cheaper ones, on two small models.

python -m benchmarks.skill.samplers [--out DIR] [--reanalysis DIR] [--config CONFIG]

Each seed has its own starting date. Campaigns that DIR already holds are not run again.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import hpcda
from benchmarks.skill import reanalysis
from fixtures.campaigns import SCORES, inputs_of, run_seeds, score
from hpcda.campaign.estimate.needs import Work
from hpcda.config.tables import Config

FAST = {"preset": "fast", "guidance": "mmps"}
SAMPLERS: dict[str, dict[str, Any]] = {
    "paper": {"sampler": {"preset": "paper"}},
    "fast": {"sampler": FAST},
    "fast, paper's guidance": {"sampler": FAST | {"correlated_noise": False}},
    "fast, 6 steps": {"sampler": FAST | {"steps": 6, "order": 2}},
    "fast, bfloat16": {"sampler": FAST, "model.precision": "bfloat16"},
}


def study(config: Config, folder: Path, options: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """By sampler: its cost, and for each seed the geometric mean of its scores over channels.

    RMSE and CRPS are relative to those of the paper's sampler with the same seed. The worst
    channel is the one whose RMSE or CRPS is highest so, on average over the seeds.
    """
    size = {"cycles": options.cycles, "filter.particles": options.particles, "filter.n_eff": None}
    scores, costs = {}, {}
    for name, settings in SAMPLERS.items():
        chosen = size | settings | {"filter.method": "auxiliary"}
        campaigns = run_seeds(config, chosen, options.seeds, folder / name)
        scores[name] = [score(campaign) for campaign in campaigns]
        costs[name] = Work(inputs_of(campaigns[0])).guided_flop / 1e9

    def relative(name: str, key: str) -> np.ndarray:
        ours, paper = (np.array([row[key] for row in scores[which]]) for which in (name, "paper"))
        return ours if key == "spread_skill" else ours / paper

    def summary(name: str) -> dict[str, Any]:
        worst = max(relative(name, key).mean(axis=0).max() for key in ("rmse", "crps"))
        by_seed = {key: np.exp(np.log(relative(name, key)).mean(axis=1)).tolist() for key in SCORES}
        return {"gflop": costs[name], "worst_channel": float(worst)} | by_seed

    return {name: summary(name) for name in SAMPLERS}


def plot(results: dict[str, dict[str, dict[str, Any]]], path: Path) -> None:
    labels = "RMSE / the paper's", "CRPS / the paper's", "spread / skill"
    figure, axes = plt.subplots(
        len(results), 3, figsize=(11, 0.6 + 2.8 * len(results)), layout="constrained", squeeze=False
    )
    for row, (model, samplers) in zip(axes, results.items(), strict=True):
        for panel, key, label in zip(row, SCORES, labels, strict=True):
            panel.axhline(1, color="0.8", zorder=0)
            for (name, found), marker in zip(samplers.items(), "os^vx", strict=True):
                panel.plot([found["gflop"]] * len(found[key]), found[key], marker, label=name)
            panel.set(xscale="log", xlabel="GFLOP per guided sample", ylabel=label, title=model)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/samplers"))
    parser.add_argument("--reanalysis", type=Path, default=Path("runs/reanalysis"))
    parser.add_argument("--config", help="study this config instead, such as `paper`")
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103])
    parser.add_argument("--particles", type=int, default=4)
    parser.add_argument("--cycles", type=int, default=8)
    options = parser.parse_args()

    try:
        if options.config:
            configs = {Path(options.config).stem: options.config}
        else:
            configs = {"trusting": "trusting", "reanalysis": reanalysis.prepare(options.reanalysis)}
        results = {
            name: study(hpcda.load_config(config), options.out / name, options)
            for name, config in configs.items()
        }
    except hpcda.HpcdaError as error:
        parser.exit(error.exit_status, f"{error}\n")
    plot(results, options.out / "samplers.png")

    header = f"{'model':<12}{'sampler':<24}{'GFLOP':>9}{'worst channel':>15}"
    print(header + "".join(f"{key:>21}" for key in SCORES))
    for model, samplers in results.items():
        for name, found in samplers.items():
            cells = (
                f"{np.mean(found[key]):.3f} ({min(found[key]):.2f}-{max(found[key]):.2f})"
                for key in SCORES
            )
            start = f"{model:<12}{name:<24}{found['gflop']:>9.1f}{found['worst_channel']:>15.2f}"
            print(start + "".join(f"{cell:>21}" for cell in cells))
    print(json.dumps(results))


if __name__ == "__main__":
    main()
