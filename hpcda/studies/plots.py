"""A sweep's charts, with a line for each setting, and its figures."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcda.studies.intervals import Seeds
from hpcda.studies.outcomes import Outcome
from hpcda.studies.tables import MEASURES, Row, shown_measures
from hpcda.verification.clock import Clock
from hpcda.verification.plots.campaigns import colours_of, filter_charts, skill_charts
from hpcda.verification.plots.chart import GREY, Chart, Series, line
from hpcda.verification.printing import WIDTH, chart_sheet, heading, place, print_style, save
from hpcda.verification.results import Field

MAX_PRINTED = 60  # settings; the tables and the page have them all
Settings = Mapping[str, Seeds]


def score_charts(settings: Settings, field: Field) -> list[Chart]:
    def lines(name: str) -> list[Series]:
        return _lines(settings, lambda outcome: outcome.curves.get((name, field.key)))

    return [chart for chart in skill_charts(_clock(settings), field, lines) if chart]


def health_charts(settings: Settings) -> list[Chart]:
    def lines(name: str) -> list[Series]:
        return _lines(settings, lambda outcome: outcome.health[name])

    return filter_charts(_clock(settings), lines, "factor")


def write_figures(out: Path, summary: Row, settings: Settings, fields: Sequence[Field]) -> None:
    rows = summary["settings"][:MAX_PRINTED]
    printed = {row["label"]: settings[row["label"]] for row in rows}
    outcomes = [outcome for seeds in printed.values() for outcome in seeds.values()]
    observed = {key for outcome in outcomes for key in outcome.observed}
    errors = [
        replace(chart, title=field.title, observed=field.key in observed)
        for field in fields
        for chart in score_charts(printed, field)[:1]
    ]
    unprinted = ("rmse", "error_over_free", "seconds_per_cycle")
    names = [name for name in shown_measures(rows) if name not in unprinted]
    with print_style():
        if names:
            save(_intervals(rows, names, colours_of(printed)), out, "settings")
        if errors:
            title = "Errors, as geometric means over the seeds   (● observed)"
            save(chart_sheet(errors, title), out, "errors")


def _clock(settings: Settings) -> Clock:
    return next(outcome.clock for seeds in settings.values() for outcome in seeds.values())


def _lines(settings: Settings, values_of: Callable[[Outcome], pd.Series | None]) -> list[Series]:
    """Geometric means over the seeds."""
    colours, per_day, series = colours_of(settings), _clock(settings).per_day, []
    for label, seeds in settings.items():
        if found := [values for values in map(values_of, seeds.values()) if values is not None]:
            table = pd.concat(found, axis=1)
            mean = np.exp(np.log(table.where(table > 0)).mean(axis=1))
            series.append(line(label, mean.index * per_day, mean, colours[label]))
    return series


def _intervals(rows: Sequence[Row], names: Sequence[str], colours: Mapping[str, str]) -> Figure:
    """A row for each setting, and a panel for each measure."""
    labels = [_wrapped(", ".join(row["values"].values()) or row["label"]) for row in rows]
    keys = _wrapped(", ".join(rows[0]["values"]))
    left = 0.25 + 0.062 * max(len(part) for text in (keys, *labels) for part in text.split("\n"))
    height = len(rows) * (0.08 + 0.12 * max(text.count("\n") + 1 for text in labels))
    figure, wide = Figure((WIDTH, height + 1.05)), (WIDTH - left) / len(names)
    heading(figure, "Settings compared, with 95 % intervals over the seeds")
    for column, name in enumerate(names):
        axes = place(figure, left + column * wide, 0.7, wide - 0.25, height)
        axes.axvline(1, color=GREY, linewidth=0.8)
        for number, row in enumerate(rows):
            if value := row[name]:
                ends = [value[end] or value["mean"] for end in ("low", "high")]
                axes.plot(ends, [number] * 2, color=colours[row["label"]], linewidth=1.3)
                axes.plot(value["mean"], number, "o", color=colours[row["label"]], markersize=3.5)
        axes.set(title=MEASURES[name][0], ylim=(len(rows) - 0.5, -0.5))
        axes.set_yticks(range(len(rows)), [""] * len(rows) if column else labels)
        axes.tick_params(axis="y", length=0)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.grid(axis="y", color="#e6e8eb", linewidth=0.5)
        if not column:
            axes.text(-0.03, 1, keys, transform=axes.transAxes, ha="right", va="bottom", size=7)
    return figure


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 44, max_lines=3, placeholder="…")
