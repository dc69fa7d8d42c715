"""A sweep's page. It has the look and the scripts of a comparison's."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

from hpcda.studies.plots import Settings, health_charts, score_charts
from hpcda.studies.published import table_rows
from hpcda.studies.tables import MEASURES, Row, lead_measure, show_estimate, shown_measures
from hpcda.verification import published
from hpcda.verification.page import rendering
from hpcda.verification.plots.campaigns import colours_of
from hpcda.verification.results import Field


def write_page(path: Path, folder: Path, summary: Row, settings: Settings, field: Field) -> None:
    outcomes = [outcome for seeds in settings.values() for outcome in seeds.values()]
    payload, rows = rendering.Payload(), summary["settings"]
    fields = {each.key: each for outcome in outcomes for each in outcome.fields}
    observed = {key for outcome in outcomes for key in outcome.observed}
    data = {
        "first": field.key,
        "health": list(map(payload.chart, health_charts(settings))),
        "fields": [
            payload.field(each, each.key in observed, score_charts(settings, each))
            for each in sorted(fields.values(), key=lambda each: (each.variable, each.level or 0))
        ],
    }
    lead = lead_measure(rows)
    rendering.render(
        path,
        Path(__file__).with_name("sweep.html"),
        ["comparison.js"],
        payload.encode(data),
        summary=summary,
        name=folder.resolve().name,
        field=field,
        lead=lead,
        bests=_bests(rows, lead) if lead else [],
        beside=published,
        published_rows=table_rows,
        colours=colours_of(settings),
        titles={name: title for name, (title, _) in MEASURES.items()},
        shown=shown_measures,
        show=show_estimate,
        scale=_scale,
    )


def _bests(rows: Sequence[Row], lead: str) -> list[Row]:
    """The lowest among each config's settings, which share their `first`."""
    rivals: dict[str, list[Row]] = {}
    for row in rows:
        if row[lead]:
            rivals.setdefault(row["first"], []).append(row)
    return [min(some, key=lambda row: row[lead]["mean"]) for some in rivals.values()]


def _scale(rows: Sequence[Row], name: str) -> Callable[[float], str]:
    """From a ratio to its place on a logarithmic bar that holds 1 and every interval."""
    ends = [row[name][end] or 1 for row in rows if row[name] for end in ("low", "mean", "high")]
    low, high = math.log(min(1, *ends)) - 0.01, math.log(max(1, *ends)) + 0.01
    return lambda ratio: f"{0.04 + 0.92 * (math.log(ratio) - low) / (high - low):.1%}"
