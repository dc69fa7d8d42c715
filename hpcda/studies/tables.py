"""A sweep's summary as text and as CSV."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from hpcda.studies.intervals import Estimate
from hpcda.studies.outcomes import Outcome
from hpcda.studies.published import table_rows
from hpcda.verification.comparison import COLUMNS
from hpcda.verification.findings import RATIOS
from hpcda.verification.published import describe_score, remarks, wrapped
from hpcda.verification.tables import write_csv

MEASURES = {"rmse": ("RMSE", "#.3g")} | COLUMNS
Row = Mapping[str, Any]


def shown_measures(rows: Sequence[Row]) -> list[str]:
    """Those that have a value. Misfits to observations only stand in for a missing reference."""
    names = [name for name in MEASURES if any(row.get(name) for row in rows)]
    return [name for name in names if "error_over_first" not in names or not _is_misfit(name)]


def lead_measure(rows: Sequence[Row]) -> str | None:
    """The ratio that ranks the settings."""
    return next((name for name in RATIOS if any(row[name] for row in rows)), None)


def show_estimate(name: str, value: Estimate | None) -> tuple[str, str]:
    """The mean, and its interval if that says anything."""
    if value is None:
        return "-", ""
    mean, low, high, style = value["mean"], value["low"], value["high"], MEASURES[name][1]
    low_text, mean_text, high_text = (
        f"{x or 0:.0f}" if (x or 0) >= 100 else format(x or 0, style) for x in (low, mean, high)
    )
    return (
        mean_text,
        "" if low == high or name == "seconds_per_cycle" else f"[{low_text}, {high_text}]",
    )


def format_summary(summary: Row) -> str:
    def cells(row: Row, names: Sequence[str]) -> dict[str, str]:
        return {MEASURES[x][0]: " ".join(show_estimate(x, row[x])).strip() for x in names}

    rows, effects = summary["settings"], summary["effects"]
    names = shown_measures(rows)
    lines = [
        "Over the second half of each run: geometric means, with 95 % intervals over the seeds",
        *([f"RMSE is of {summary['field']}; ratios are of all fields"] if "rmse" in names else []),
        *["Each setting is compared with the first of its own config"] * bool(summary["configs"]),
        *_aligned(
            [
                row["values"]
                | {"seeds": str(len(row["seeds"]))}
                | cells(row, names)
                | {"warnings": str(sum(row["warnings"].values()))}
                for row in rows
            ]
        ),
    ]
    if effects:
        names = shown_measures(effects)
        table = [
            {x: row[x] for x in ("key", "value", "first")} | cells(row, names) for row in effects
        ]
        lines += ["", "Each key's effect, averaged over the others", *_aligned(table)]
    for group in summary["published"]:
        title = f"{group['config']}: beside" if group["config"] else "Beside"
        lines += [
            "",
            *wrapped([f"{title} the figures of {group['source']}"]),
            f"{describe_score(group)}; in brackets, ours over theirs",
            *_padded(table_rows(group)),
            *wrapped(remarks(group)),
        ]
    return "\n".join([*lines, *summary["notes"]])


def write_tables(out: Path, summary: Row, outcomes: Sequence[Outcome]) -> None:
    """`settings.csv` has a row per setting, and `runs.csv` one per run and field."""
    ends = {"": "mean", "_low": "low", "_high": "high"}
    rows = summary["settings"]
    numbers = {
        name + suffix: [row[name] and row[name][end] for row in rows]
        for name in MEASURES
        for suffix, end in ends.items()
    }
    settings = pd.DataFrame([row["values"] | {"seeds": len(row["seeds"])} for row in rows])
    write_csv(out / "settings.csv", settings.join(pd.DataFrame(numbers, dtype=float)))
    runs = pd.DataFrame(
        outcome.run.settings | {"seed": outcome.run.seed, "folder": outcome.run.path} | scores
        for outcome in outcomes
        for scores in outcome.pooled.reset_index().to_dict("records")
    )
    write_csv(out / "runs.csv", runs)


def _is_misfit(name: str) -> bool:
    return name in ("withheld_over_first", "forecast_over_first")


def _aligned(rows: Sequence[Mapping[str, str]]) -> list[str]:
    return _padded([list(rows[0]), *(list(row.values()) for row in rows)])


def _padded(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
