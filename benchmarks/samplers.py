"""Cost against error for the paper's sampler and cheaper ones, on the demo and the real-data model.

python benchmarks/samplers.py [--out DIR] [--reanalysis DIR] [--config CONFIG]

Each seed has its own starting date. Campaigns that DIR already holds are not run again.
"""

import argparse
import json
import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import reanalysis

import hpcda
from hpcda.campaign.config import Config
from hpcda.campaign.cost import count_flop
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.programs import Moment, sample_one
from hpcda.data.times import STEP

SAMPLERS: dict[str, dict[str, Any]] = {
    "paper": {"sampler": {"preset": "paper"}},
    "fast": {"sampler": {"preset": "fast"}},
    "fast, paper's guidance": {"sampler": {"preset": "fast", "correlated_noise": False}},
    "fast, 6 steps": {"sampler": {"preset": "fast", "steps": 6, "order": 2}},
    "fast, bfloat16": {"sampler": {"preset": "fast"}, "model.precision": "bfloat16"},
}
SCORES = ("rmse", "crps", "spread_skill")


def sample_gflop(inputs: Inputs) -> float:
    """The cost of one guided sample."""
    sampler, solver = inputs.config.sampler.build()
    particle = np.stack([inputs.state(-1), inputs.state(0)])
    model, moment = inputs.model(), Moment(0, 0, 0, 0, inputs.observations(1))
    if (sheet := inputs.observing.sheet(1)) and sheet.support is not None:
        model = model.focus(sheet.support)
    everywhere, nowhere = (
        count_flop(jax.jit(partial(sample_one, sampler, solver)).trace(0, particle, (model, given)))
        for given in (moment, moment._replace(observations=None))
    )
    guided_share = np.mean([move.sigma < solver.guide_below for move in sampler.moves()])
    return float(nowhere + guided_share * (everywhere - nowhere)) / 1e9


def score(folder: Path, inputs: Inputs) -> dict[str, np.ndarray]:
    """Each channel's area-weighted scores, over the second half of the campaign."""
    layout, count = inputs.layout, inputs.config.cycles
    cycles = np.arange(count // 2 + 1, count + 1)
    weights = layout.grid.area_weights()[:, None, None]
    analysis = hpcda.open_store(folder / "analysis.zarr")
    sums = np.zeros((3, len(layout.channels)))
    for cycle in cycles:
        errors = layout.stack(analysis.sel(time=inputs.time(cycle))) - inputs.state(cycle)
        size = len(errors)
        ranks = (2 * np.arange(size) - size + 1) / (size * (size - 1))
        fair_crps = np.abs(errors).mean(axis=0) - np.tensordot(ranks, np.sort(errors, axis=0), 1)
        fields = errors.mean(axis=0) ** 2, fair_crps, errors.var(axis=0, ddof=1) * (1 + 1 / size)
        sums += np.nanmean(weights * np.stack(fields), axis=(1, 2))
    square, crps, variance = sums / len(cycles)
    return {"rmse": np.sqrt(square), "crps": crps, "spread_skill": np.sqrt(variance / square)}


def study(config: Config, folder: Path, options: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """By sampler: its cost, and for each seed the geometric mean of its scores over channels.

    RMSE and CRPS are relative to those of the paper's sampler with the same seed.
    """
    first = Inputs(config).start
    size = {"cycles": options.cycles, "filter.particles": options.particles, "free.members": 0}
    scores, costs = {}, {}
    for name, settings in SAMPLERS.items():
        scores[name] = []
        for index, seed in enumerate(options.seeds):
            start = str(first + index * options.cycles * STEP)
            chosen = size | settings | {"seed": seed, "initial.time": start, "filter.n_eff": None}
            inputs = Inputs(hpcda.load_config(config, chosen))
            with redirect_stdout(sys.stderr):
                campaign = hpcda.run(inputs.config, folder / name / f"seed-{seed}")
            scores[name].append(score(campaign, inputs))
        costs[name] = sample_gflop(inputs)

    def by_seed(name: str, key: str) -> list[float]:
        ours, paper = (np.array([row[key] for row in scores[which]]) for which in (name, "paper"))
        values = ours if key == "spread_skill" else ours / paper
        return np.exp(np.log(values).mean(axis=1)).tolist()

    return {
        name: {"gflop": costs[name]} | {key: by_seed(name, key) for key in SCORES}
        for name in SAMPLERS
    }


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
            configs = {"demo": "demo", "reanalysis": reanalysis.prepare(options.reanalysis)}
        results = {
            name: study(hpcda.load_config(config), options.out / name, options)
            for name, config in configs.items()
        }
    except hpcda.HpcdaError as error:
        parser.exit(error.exit_status, f"{error}\n")
    plot(results, options.out / "samplers.png")

    print(f"{'model':<12}{'sampler':<24}{'GFLOP':>9}" + "".join(f"{key:>21}" for key in SCORES))
    for model, samplers in results.items():
        for name, found in samplers.items():
            cells = (
                f"{np.mean(found[key]):.3f} ({min(found[key]):.2f}-{max(found[key]):.2f})"
                for key in SCORES
            )
            print(
                f"{model:<12}{name:<24}{found['gflop']:>9.1f}" + "".join(f"{c:>21}" for c in cells)
            )
    print(json.dumps(results))


if __name__ == "__main__":
    main()
