"""The posterior predictive check: observations beside `H(x) + noise`, for one particle's draws."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from hpcda.store import DamageError, paths
from hpcda.store.draws import draws_path, read_draws
from hpcda.verification.results import Results


@dataclass(frozen=True)
class Predictive:
    """A cycle's used `observations`, and each draw's `predictions` of them, `(row, draw)`.

    The noise is Gaussian, so it is integrated exactly and not drawn.
    """

    cycle: int
    observations: pd.DataFrame
    predictions: np.ndarray

    def offsets(self) -> np.ndarray:
        """Prediction minus observation, in units of its error."""
        value, error = (self.observations[[name]].to_numpy() for name in ("value", "error"))
        return (self.predictions - value) / error

    def pit(self) -> np.ndarray:
        """For each observation, the chance that `H(x) + noise` falls below it."""
        return ndtr(-self.offsets()).mean(axis=1)

    def density(self, row: int, values: np.ndarray) -> np.ndarray:
        error = self.observations["error"].iloc[row]
        distances = (values[:, None] - self.predictions[row]) / error
        return np.exp(-(distances**2) / 2).mean(axis=1) / (error * np.sqrt(2 * np.pi))


def read_predictive(results: Results) -> Predictive | None:
    """That of the latest complete cycle with draws, if there is one."""
    names = (path.stem for path in (results.folder / paths.DRAWS).glob("*.parquet"))
    kept = range(results.first, results.cycles + 1)
    cycles = sorted(int(name) for name in names if name.isdecimal() and int(name) in kept)
    for _, feedback in results.feedback([results.row(cycle) for cycle in cycles[-1:]]):
        path = draws_path(results.folder, cycles[-1])
        placed = feedback[feedback["bias"].notna()]
        predictions = read_draws(path)
        if len(predictions) != len(placed):
            raise DamageError.of(path, "does not match its cycle's feedback")
        predictions = predictions + placed[["bias"]].to_numpy()
        used = (placed["status"] == "used").to_numpy() & np.isfinite(predictions).all(axis=1)
        if used.any():
            return Predictive(cycles[-1], placed[used].reset_index(drop=True), predictions[used])
    return None
