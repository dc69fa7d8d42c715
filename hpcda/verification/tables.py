"""Scores as files."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpcda.errors import InputError
from hpcda.store import files
from hpcda.verification.departures import Departures
from hpcda.verification.results import Results
from hpcda.verification.scores import FORMAT_VERSION, SCALARS

FOLDER = "scores"


def make_out_folder(out: Path) -> None:
    if out.is_file():
        raise InputError(f"{out} is a file. Give --out a folder.")
    files.make_folder(out)


def write_scores(
    out: Path, results: Results, scores: xr.Dataset, departures: Departures, health: pd.DataFrame
) -> None:
    folder = out / FOLDER
    files.make_folder(folder)
    _write_netcdf(folder / "fields.nc", scores)
    write_csv(folder / "fields.csv", score_rows(scores))
    counts = departures.fates().add_prefix("reports_").rename(columns=lambda n: n.replace(" ", "_"))
    write_csv(folder / "health.csv", health.join(counts).reset_index())
    table = departures.table.assign(time=results.times[results.row(departures.table["cycle"])])
    write_csv(folder / "departures.csv", table)
    if len(table):
        dataset = table.drop(columns="cycle").astype({"group": object, "field": object})
        dataset = dataset.set_index(["group", "field", "time"]).to_xarray()
        _write_netcdf(folder / "departures.nc", dataset.assign_attrs(hpcda_format=FORMAT_VERSION))


def score_rows(scores: xr.Dataset) -> pd.DataFrame:
    """A row per ensemble, field and cycle."""
    table = scores[list(SCALARS)].to_dataframe(["ensemble", "field", "time"]).reset_index()
    table = table.assign(units=table["field_units"], level=table["level"].astype("Int64"))
    return table[["ensemble", "variable", "level", "units", "cycle", "time", *SCALARS]]


def saved_scores(results: Results) -> xr.Dataset | None:
    """The campaign's own `fields.nc`, if it is whole and of the stores as they are now."""
    try:
        with xr.open_dataset(results.folder / FOLDER / "fields.nc", engine="netcdf4") as scores:
            is_current = scores.attrs["fingerprint"] == results.fingerprint()
            return scores.load() if is_current and "region_rmse" in scores else None
    except (OSError, RuntimeError, KeyError, ValueError):
        return None


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """A spreadsheet would run text that starts like a formula, so an apostrophe goes before it."""
    guarded = {
        name: table[name].astype(str).str.replace(r"^([=+@'\t\r-])", r"'\1", regex=True)
        for name in table.select_dtypes(exclude=["number", "datetime", "bool"])
    }
    text = table.assign(**guarded).to_csv(
        index=False, float_format="%.7g", date_format="%Y-%m-%dT%H:%M:%SZ", lineterminator="\n"
    )
    files.write_atomically(path, text)


def write_json(path: Path, content: dict[str, Any]) -> None:
    files.write_atomically(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def number(value: Any) -> float | None:
    """As JSON can hold it."""
    return float(value) if value is not None and np.isfinite(value) else None


def _write_netcdf(path: Path, dataset: xr.Dataset) -> None:
    encoding = {name: {"fletcher32": True} for name, array in dataset.items() if array.size}
    # Through memory, since the netCDF library misreports a full disk and rewrites a \ in a path.
    content = dataset.drop_encoding().to_netcdf(engine="netcdf4", encoding=encoding)
    files.write_files({path: bytes(content)})
