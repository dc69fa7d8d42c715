"""The class that `filter.method` names, with its faults put into words."""

from pathlib import Path

import numpy as np

from hpcda.config.filter import FilterTable
from hpcda.errors import InputError, UserCodeError, naming
from hpcda.filtering.own import UsedObservations
from hpcda.importing import brief, call_with_options, place_of, source_digest, source_file

_SIGNATURE = "update(members, predicted, observations, rng)"


class OwnMethod:
    def __init__(self, table: FilterTable) -> None:
        self._name = name = table.method
        with naming("filter.method"):
            self._method = call_with_options(name, table.options, name, "filter.options")
            if not callable(getattr(self._method, "update", None)):
                raise InputError(f"{name} has no method update. Give it {_SIGNATURE}.")
        file = source_file(name, source_digest(name))
        self.files: dict[str, Path] = {"the file of filter.method": file} if file else {}

    def update(
        self,
        members: np.ndarray,
        predicted: np.ndarray,
        observations: UsedObservations,
        rng: np.random.Generator,
    ) -> np.ndarray:
        defined = np.isfinite(members).all(axis=0)
        try:
            found = self._method.update(members, predicted, observations, rng)
            analysis = np.asarray(found, np.float32)
        except (Exception, SystemExit) as error:
            raise self._fault(f"failed: {brief(error)}{place_of(error)}") from error
        if analysis.shape != members.shape:
            what = "None" if found is None else f"the shape {analysis.shape}"
            raise self._fault(f"returns {what}, and not the members' {members.shape}")
        if (defined & ~np.isfinite(analysis).all(axis=0)).any():
            raise self._fault("returns values that are not finite")
        return analysis

    def _fault(self, problem: str) -> UserCodeError:
        advice = "Mend it, and run the same command to go on."
        return UserCodeError(f"The update of {self._name} {problem}. {advice}", "filter.method")
