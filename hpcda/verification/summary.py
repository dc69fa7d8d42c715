"""The errors of a campaign's last cycle, filter beside free."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hpcda.campaign.store import open_store, write_atomically
from hpcda.data.grid import grid_of
from hpcda.data.times import show

FORMAT_VERSION = 1


def summarise(folder: Path) -> dict[str, Any]:
    """Score the last cycle against the reference, and write `summary.json`."""
    analysis, reference = (
        open_store(folder / f"{name}.zarr", dask=False) for name in ("analysis", "reference")
    )
    ensembles = {"filter": analysis}
    if (folder / "free.zarr").exists():
        ensembles["free"] = open_store(folder / "free.zarr", dask=False)
    time = analysis.time.values[-1]

    rows = []
    if time in reference.time:
        for name, truth in reference.sel(time=time).data_vars.items():
            if f"{name}_mean" not in analysis:
                continue
            for level in truth.level.values.tolist() if "level" in truth.dims else [None]:
                place = {"level": level} if level else {}
                row = {"variable": name, "level": level, "units": truth.attrs.get("units", "")}
                for label, ensemble in ensembles.items():
                    at = ensemble.sel(time=time, **place)
                    row[label] = _scores(at, str(name), truth.sel(place))
                rows.append(row)
    summary = {
        "format": FORMAT_VERSION,
        "cycles": analysis.sizes["time"],
        "time": show(time),
        "scores": rows,
    }
    write_atomically(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    return summary


def format_summary(summary: dict[str, Any]) -> str:
    """The summary as a table for a terminal."""
    if not summary["scores"]:
        return f"{summary['cycles']} cycles are complete. There is no reference to score against."
    lines = [
        f"RMSE of the ensemble mean after {summary['cycles']} cycles, at {summary['time']}",
        f"{'variable':<26}{'hPa':>5}  {'units':<9}{'filter':>10}{'free':>10}{'ratio':>7}"
        f"{'spread/skill':>14}",
    ]
    for row in summary["scores"]:
        rmse, free = row["filter"]["rmse"], row.get("free", {}).get("rmse")
        lines.append(
            f"{row['variable']:<26}{row['level'] or '':>5}  {row['units']:<9}"
            f"{_number(rmse, '.4g'):>10}{_number(free, '.4g'):>10}"
            f"{_number(rmse / free if rmse and free else None, '.2f'):>7}"
            f"{_number(row['filter']['spread_skill'], '.2f'):>14}"
        )
    return "\n".join(lines)


def _scores(ensemble: xr.Dataset, name: str, truth: xr.DataArray) -> dict[str, float | None]:
    grid = grid_of(truth)
    weights = xr.DataArray(grid.area_weights(), dims=grid.dims[0])
    rmse, spread = (
        float(np.sqrt((field.astype(float) ** 2).weighted(weights).mean()))
        for field in (ensemble[f"{name}_mean"] - truth, ensemble[f"{name}_spread"])
    )
    size = ensemble.sizes["member"]
    ratio = np.sqrt((size + 1) / size) * spread / rmse if rmse else np.nan
    scores = {"rmse": rmse, "spread": spread, "spread_skill": ratio}
    return {key: float(value) if np.isfinite(value) else None for key, value in scores.items()}


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
