"""The scores of a campaign's last cycle, filter beside free."""

from typing import Any

import xarray as xr

from hpcda.data.times import show
from hpcda.verification.published import beside_published
from hpcda.verification.results import Results
from hpcda.verification.scores import SCALARS
from hpcda.verification.tables import number

FORMAT_VERSION = 1


def summarise(results: Results, scores: xr.Dataset) -> dict[str, Any]:
    """What `summary.json` always holds."""
    time = results.times[results.row(results.scored)]
    last = {name: scores[name].sel(time=time).values for name in SCALARS}
    rows = [
        field.entry()
        | {
            ensemble: {name: number(values[place, column]) for name, values in last.items()}
            for place, ensemble in enumerate(results.stores)
        }
        for column, field in enumerate(results.fields)
        if results.has_reference and field.variable in results.reference
    ]
    return {
        "format": FORMAT_VERSION,
        "cycles": results.cycles,
        "scored_cycle": results.scored,
        "time": show(time),
        "method": results.method,
        "scores": rows,
        "published": beside_published(results),
    }


def format_summary(summary: dict[str, Any]) -> str:
    """The summary as a table for a terminal."""
    if not summary["scores"]:
        return f"Cycle {summary['cycles']} is complete. There is no reference to score against."
    cycles = f"{summary['scored_cycle']} cycle" + "s" * (summary["scored_cycle"] > 1)
    lines = [
        f"RMSE of the ensemble mean after {cycles}, at {summary['time']}",
        f"{'variable':<26}{'hPa':>5}  {'units':<9}{'filter':>10}{'free':>10}{'ratio':>7}"
        f"{'spread/skill':>14}",
    ]
    for row in summary["scores"]:
        rmse, free = row["filter"]["rmse"], row.get("free", {}).get("rmse")
        lines.append(
            f"{row['variable']:<26}{row['level'] or '':>5}  {row['units']:<9}"
            f"{show_number(rmse, '.4g'):>10}{show_number(free, '.4g'):>10}"
            f"{show_number(rmse / free if rmse and free else None, '.2f'):>7}"
            f"{show_number(row['filter']['spread_skill'], '.2f'):>14}"
        )
    return "\n".join(lines)


def format_departures(summary: dict[str, Any]) -> str:
    """The fit to the observations, for a campaign that has no reference."""
    lines = [
        "RMS of observation minus ensemble mean, over the second half",
        f"{'variable':<26}{'hPa':>5}  {'units':<9}{'':<9}{'count':>9}{'forecast':>10}"
        f"{'analysis':>10}",
    ]
    for row in summary["departures"]:
        lines.append(
            f"{row['variable']:<26}{row['level'] or '':>5}  {row['units']:<9}{row['group']:<9}"
            f"{row['count']:>9}{show_number(row['forecast_rmse'], '.4g'):>10}"
            f"{show_number(row['analysis_rmse'], '.4g'):>10}"
        )
    return "\n".join(lines)


def format_smoothing(summary: dict[str, Any]) -> str:
    """Of all cycles, since the last has no later observations and so is the filter's."""
    ratio = summary["verdict"]["smoothed_over_filter"]
    return f"The smoother's error is {ratio:.2f} of the filter's, over the cycles it covers."


def show_number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
