"""What the smoother reads of each cycle: a Kalman update's weights, or else the predictions."""

from pathlib import Path

from hpcda.errors import InputError
from hpcda.filtering.records import Predictions, Weights
from hpcda.store import paths
from hpcda.store.bundles import read_bundle, write_bundle

FORMAT_VERSION = 3  # which may have weights
MAX_VALUES = 2**28  # particles × observations, of predictions: 1 GiB

_NAMES: dict[type, tuple[str, ...]] = {
    Predictions: ("values", "error", "predicted", "probes", "group", "positions"),
    Weights: ("centres", "turns", "weights"),
}


def write_predictions(folder: Path, cycle: int, record: Predictions | Weights) -> None:
    arrays = dict(zip(_NAMES[type(record)], record, strict=True))
    write_bundle(_path(folder, cycle), arrays | {"format": FORMAT_VERSION})


def read_predictions(folder: Path, cycle: int) -> Predictions | Weights:
    arrays = read_bundle(path := _path(folder, cycle))
    if arrays["format"] > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer hpcda. Upgrade hpcda.")
    if "weights" in arrays:
        return Weights(*(arrays[name] for name in _NAMES[Weights]))
    if "pool_members" in arrays:  # format 2, whose probes were turned
        arrays["probes"] = arrays["pool_probes"]
    return Predictions(*(arrays[name] for name in _NAMES[Predictions]))


def _path(folder: Path, cycle: int) -> Path:
    return folder / paths.PREDICTIONS / f"{cycle:06d}"
