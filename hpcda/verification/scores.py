"""Scores per ensemble, field and cycle, computed a variable and a cycle at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hpcda.progress import Progress
from hpcda.verification.metrics import crps_and_ranks, mean_scores, region_rmse, zonal_spectrum
from hpcda.verification.results import Results
from hpcda.verification.surface import BANDS, SECTORS
from hpcda.verification.tasks import Runner

FORMAT_VERSION = 1
TASK_BYTES = 200 * 2**20  # of members; a task has fewer levels if it must, but at least one
SCALARS = {
    "rmse": "root-mean-square error of the ensemble mean",
    "bias": "ensemble mean minus reference",
    "spread": "root of the mean ensemble variance",
    "spread_skill": "sqrt((N + 1) / N) spread / rmse",
    "crps": "fair continuous ranked probability score of the kept members",
}
VECTORS = {
    "region_rmse": ("region", "root-mean-square error of the ensemble mean in each region"),
    "rank_histogram": ("rank", "share of the area with this many kept members below the reference"),
    "member_spectrum": ("wavenumber", "zonal power, averaged over the kept members"),
    "mean_spectrum": ("wavenumber", "zonal power of the ensemble mean"),
    "reference_spectrum": ("wavenumber", "zonal power of the reference"),
}
Place = tuple[int, slice, int]  # the ensemble, the fields and the time


def score(
    results: Results,
    run: Runner,
    brief: bool = False,
    between_steps: Callable[[], None] = lambda: None,
) -> xr.Dataset:
    """What cannot be had is NaN. If `brief`, only one cycle's mean and spread are read."""
    rows = [results.row(results.scored)] if brief else list(range(len(results.times)))
    scores = _blank(results, rows)
    arrays = {name: array.values for name, array in scores.data_vars.items()}
    total = len(results.stores) * len(results.fields) * len(rows)
    with Progress(total, "field", visible=not brief) as progress:
        for (ensemble, fields, time), values in run(_jobs(results, rows, brief)):
            for name, value in values.items():
                place = (fields, time) if name == "reference_spectrum" else (ensemble, fields, time)
                arrays[name][(*place, *map(slice, value.shape[1:]))] = value
            progress.advance(fields.stop - fields.start)
            between_steps()
    size = scores.members.where(scores.members > 1)
    ratio = scores.spread / scores.rmse.where(scores.rmse > 0) * np.sqrt((size + 1) / size)
    arrays["spread_skill"][...] = ratio
    return scores


def _jobs(
    results: Results, rows: list[int], brief: bool
) -> Iterator[tuple[Place, Callable[[], dict[str, np.ndarray]]]]:
    surface, variables = results.surface, results.variables
    weights, regions = surface.row_weights, surface.region_of(surface.y[:, None], surface.x)
    for time, row in enumerate(rows):
        for variable, fields in variables.items():
            truth, count = results.truth(variable, row), fields.stop - fields.start
            for number, ensemble in enumerate(results.stores):
                mean, spread, members = (
                    results.stored(ensemble, variable + end, row)
                    for end in ("_mean", "_spread", "")
                )
                if mean is None:  # a smoother may be behind the filter
                    continue
                members = None if brief else members
                step = count if members is None else max(TASK_BYTES * count // members.nbytes, 1)
                for first in range(0, count, step):
                    last = min(first + step, count)
                    parts = (
                        part.isel(level=slice(first, last))
                        if step < count and part is not None
                        else part
                        for part in (mean, spread, truth, members)
                    )
                    place = number, slice(fields.start + first, fields.start + last), time
                    yield place, partial(_score_levels, weights, regions, *parts)


def _score_levels(weights: np.ndarray, regions: np.ndarray, *parts: Any) -> dict[str, np.ndarray]:
    """Read a mean, a spread, a truth and members, of which the last two may be None."""
    shape = (-1, *parts[0].shape[-2:])
    mean, spread, truth = (None if p is None else p.values.reshape(shape) for p in parts[:3])
    members = None if parts[3] is None else parts[3].values.reshape(len(parts[3]), *shape)
    assert mean is not None and spread is not None
    columns: dict[str, list[Any]] = defaultdict(list)
    for level in range(len(mean)):
        target = None if truth is None else truth[level]
        row: dict[str, Any] = mean_scores(mean[level], spread[level], target, weights)
        row["mean_spectrum"] = zonal_spectrum(mean[None, level], weights)
        if target is not None:
            row["reference_spectrum"] = zonal_spectrum(target[None], weights)
            row["region_rmse"] = region_rmse(mean[level] - target, weights, regions)
        if members is not None:
            row["member_spectrum"] = zonal_spectrum(members[:, level], weights)
        if members is not None and target is not None:
            row["crps"], row["rank_histogram"] = crps_and_ranks(members[:, level], target, weights)
        for name, value in row.items():
            columns[name].append(value)
    return {name: np.array(values) for name, values in columns.items()}


def _blank(results: Results, rows: list[int]) -> xr.Dataset:
    fields, stores = results.fields, results.stores
    kept = [
        max(
            (len(store[name][store[name].dims[1]]) for name in results.variables if name in store),
            default=0,
        )
        for store in stores.values()
    ]
    levels = [np.nan if field.level is None else field.level for field in fields]
    scores = xr.Dataset(
        coords={
            "ensemble": list(stores),
            "members": ("ensemble", [results.size(name) for name in stores]),
            "kept_members": ("ensemble", kept),
            "field": [field.key for field in fields],
            "variable": ("field", [field.variable for field in fields]),
            "level": ("field", np.array(levels, float), {"units": "hPa"}),
            "field_units": ("field", [field.units for field in fields]),
            "time": results.times[rows],
            "cycle": ("time", np.array(rows) + results.first),
            "day": ("time", results.days[rows]),
            "region": np.arange(BANDS * SECTORS),
            "rank": np.arange(max(kept) + 1),
            "wavenumber": np.arange(1, results.surface.shape[1] // 2 + 1),
        },
        attrs={"hpcda_format": FORMAT_VERSION, "fingerprint": results.fingerprint()},
    )

    def add(name: str, long_name: str, dims: tuple[str, ...], dtype: type) -> None:
        shape = [scores.sizes[dim] for dim in dims]
        scores[name] = dims, np.full(shape, np.nan, dtype), {"long_name": long_name}

    for name, long_name in SCALARS.items():
        add(name, long_name, ("ensemble", "field", "time"), np.float64)
    for name, (dim, long_name) in VECTORS.items():
        dims = ("ensemble", "field", "time", dim)
        add(name, long_name, dims[1:] if name == "reference_spectrum" else dims, np.float32)
    return scores
