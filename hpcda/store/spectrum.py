"""The spectrum that guidance uses. It is estimated once, so that every run finds the same."""

from pathlib import Path

import numpy as np

from hpcda.diffusion.spectrum import Spectrum
from hpcda.errors import InputError
from hpcda.store import DamageError, paths
from hpcda.store.bundles import read_bundle, write_bundle

FORMAT_VERSION = 1


def write_spectrum(folder: Path, spectrum: Spectrum) -> None:
    arrays = {"variances": spectrum.variances, "axes": spectrum.axes, "noise": spectrum.noise}
    write_bundle(folder / paths.SPECTRUM, {**arrays, "format": FORMAT_VERSION})


def read_spectrum(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Its variances, axes and noise, if there is one. The basis follows from the grid."""
    if not (path := folder / paths.SPECTRUM).exists():
        return None
    try:
        arrays = read_bundle(path)
    except DamageError as error:
        raise DamageError(f"{path} is damaged. Delete it, and the run draws it again.") from error
    if arrays["format"] > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer hpcda. Upgrade hpcda.")
    return arrays["variances"], arrays["axes"], arrays["noise"]
