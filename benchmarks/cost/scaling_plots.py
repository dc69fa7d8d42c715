"""The figures of the scaling study."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Row = dict[str, Any]

COLOURS = {
    "compute": "#0072b2",
    "gather": "#e69f00",
    "update": "#cc79a7",
    "exchange": "#d55e00",
    "write": "#009e73",
    "other": "#999999",
}


def plot_timings(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(11, 4), layout="constrained")
    for axes, kind in zip(figure.subplots(1, 2), ("strong", "weak"), strict=True):
        own = [row for row in rows if row["scaling"] == kind]
        _stack_phases(
            axes, own, ["{ranks}\nN = {particles}\n{method}".format(**row) for row in own]
        )
        axes.set(title=f"{kind.capitalize()} scaling, with efficiency", xlabel="ranks")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=150)


def plot_memory(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for row in rows:
        peaks = row["peaks_mb"]
        axes.plot(range(1, len(peaks) + 1), peaks, "o-", label=f"{row['particles']} particles")
    axes.set(title="Peak memory of the largest rank", xlabel="cycle", ylabel="MB")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    figure.savefig(path, dpi=150)


def _stack_phases(axes: Axes, rows: list[Row], labels: list[str]) -> None:
    tops = np.zeros(len(rows))
    for phase, colour in COLOURS.items():
        seconds = [row[phase] for row in rows]
        bars = axes.bar(labels, seconds, 0.6, bottom=tops, color=colour, label=phase)
        tops = tops + seconds
    axes.bar_label(bars, [f"{row['efficiency']:.0%}" for row in rows], padding=2)
    axes.set(ylabel="seconds per cycle", ylim=(0, 1.1 * tops.max()))
