"""What the smoother reads of each cycle: a Kalman update's weights, or else the predictions."""

from pathlib import Path

import numpy as np

from hpcda.errors import InputError
from hpcda.filtering.records import Predictions, Weights
from hpcda.store import paths
from hpcda.store.bundles import read_bundle, write_bundle

FORMAT_VERSION = 3  # which may have weights
MAX_VALUES = 2**28  # particles × observations, of predictions: 1 GiB


def write_predictions(folder: Path, cycle: int, record: Predictions | Weights) -> None:
    if isinstance(record, Weights):
        # Three digits are plenty for the smoother, whose covariances are half noise.
        fits = np.abs(record.values).max(initial=0) < np.finfo(np.float16).max
        weights = record.values.astype(np.float16 if fits else np.float32)
        arrays = {"centres": record.centres, "turns": record.turns, "weights": weights}
    else:
        arrays = {
            "values": record.values,
            "error": record.error,
            "predicted": record.predicted,
            "probes": record.probes,
            "group": record.group,
            "positions": record.positions,
        }
    write_bundle(_path(folder, cycle), {**arrays, "format": FORMAT_VERSION})


def read_predictions(folder: Path, cycle: int) -> Predictions | Weights:
    arrays = read_bundle(path := _path(folder, cycle))
    if arrays["format"] > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer hpcda. Upgrade hpcda.")
    if "weights" in arrays:
        return Weights(arrays["centres"], arrays["turns"], arrays["weights"].astype(np.float32))
    return Predictions(
        values=arrays["values"],
        error=arrays["error"],
        predicted=arrays["predicted"],
        probes=arrays["pool_probes" if "pool_members" in arrays else "probes"],  # format 2's name
        group=arrays["group"],
        positions=arrays["positions"],
    )


def _path(folder: Path, cycle: int) -> Path:
    return folder / paths.PREDICTIONS / f"{cycle:06d}"
