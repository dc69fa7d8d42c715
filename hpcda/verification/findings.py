"""All that is measured of one campaign."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from hpcda.errors import InputError, suggest
from hpcda.verification.departures import Departures, read_departures
from hpcda.verification.health import read_health
from hpcda.verification.results import Field, Results
from hpcda.verification.scores import score
from hpcda.verification.tables import saved_scores
from hpcda.verification.tasks import Runner

PAPER_FIELDS = (
    *("2m_temperature", "10m_u_component_of_wind", "geopotential@500"),
    *(
        f"{variable}@{level}"
        for level in (850, 250, 100)
        for variable in ("temperature", "geopotential", "v_component_of_wind", "specific_humidity")
    ),
)
MAX_FIGURE_FIELDS = 16
CURVES = ("rmse", "crps", "spread_skill")
# The measures that are ratios to another run, and the score that each is of.
RATIOS = {
    "error_over_first": "rmse",
    "crps_over_first": "crps",
    "withheld_over_first": "withheld_rmse",
    "forecast_over_first": "forecast_rmse",
}


@dataclass(frozen=True)
class Findings:
    results: Results
    scores: xr.Dataset
    departures: Departures
    health: pd.DataFrame

    @classmethod
    def of(
        cls, results: Results, run: Runner, between_steps: Callable[[], None] = lambda: None
    ) -> Self:
        """Scores that an earlier report saved are used, unless the stores have changed since."""
        scores = saved_scores(results) or score(results, run, between_steps=between_steps)
        return cls(results, scores, read_departures(results, between_steps), read_health(results))

    @property
    def fields(self) -> list[Field]:
        """Those of the state, then those that are only observed."""
        others = set(self.departures.table["field"]) - {f.key for f in self.results.fields}
        return [*self.results.fields, *map(self.results.field, sorted(others))]

    @property
    def seconds_per_cycle(self) -> float:
        """The median, which ignores a cycle that compiled."""
        return float(self.health.filter(like="_seconds").sum(axis=1, min_count=1).median())

    def is_observed(self, field: Field) -> bool:
        return field.key in self.departures.observed

    def pooled(self, name: str, ensemble: str, first: int, last: int) -> pd.Series:
        """By field, a score over these cycles: a root mean square, or for `crps` a mean."""
        if name == "spread_skill":
            size = self.results.size(ensemble)
            spread, rmse = (self.pooled(key, ensemble, first, last) for key in ("spread", "rmse"))
            factor = np.sqrt((size + 1) / size) if size > 1 else np.nan
            return factor * spread / rmse.where(rmse > 0)
        if ensemble not in self.results.stores:
            return pd.Series(np.nan, self.scores.indexes["field"])
        power = 1 if name == "crps" else 2
        values = pd.DataFrame(self.scores[name].sel(ensemble=ensemble).to_pandas())
        cycles = self.scores["cycle"].values
        chosen = values.loc[:, (first <= cycles) & (cycles <= last)]
        return (chosen**power).mean(axis=1) ** (1 / power)

    def pooled_table(self, *span: int) -> pd.DataFrame:
        columns = {name: self.pooled(name, "filter", *span) for name in CURVES} | {
            "free_rmse": self.pooled("rmse", "free", *span),
            "withheld_rmse": self.departures.pooled("withheld", *span)["analysis_rmse"],
            "forecast_rmse": self.departures.pooled("used", *span)["forecast_rmse"],
        }
        return pd.DataFrame(columns, dtype=np.float64).rename_axis("field")

    def figure_fields(self, keys: Sequence[str] = ()) -> list[Field]:
        """Those named; else all if they are few, or else the paper's."""
        if keys:
            return choose_fields(self.results.fields, keys)
        fields = self.results.fields
        if len(fields) <= MAX_FIGURE_FIELDS:
            return fields
        papers = [field for key in PAPER_FIELDS for field in fields if field.key == key]
        return papers if len(papers) > 3 else fields[:: -(-len(fields) // MAX_FIGURE_FIELDS)]

    def main_fields(self) -> list[Field]:
        """Up to three observed fields and three unobserved ones, in turns."""
        rank = {key: number for number, key in enumerate(PAPER_FIELDS)}
        ordered = sorted(self.results.fields, key=lambda field: rank.get(field.key, len(rank)))
        sides = [[f for f in ordered if self.is_observed(f) == side] for side in (True, False)]
        return [side[turn] for turn in range(3) for side in sides if turn < len(side)]


def choose_fields(fields: Sequence[Field], keys: Sequence[str]) -> list[Field]:
    """The fields with these keys. A variable's name alone means all its levels."""
    chosen: list[Field] = []
    for key in [keys] if isinstance(keys, str) else keys:
        matches = [field for field in fields if key in (field.key, field.variable)]
        if not matches:
            raise InputError(f"There is no field {key!r}. {suggest(key, (f.key for f in fields))}")
        chosen += [field for field in matches if field not in chosen]
    return chosen


def geometric_mean(ratios: ArrayLike) -> float | None:
    """Over those that are finite and positive."""
    values = np.asarray(ratios, float)
    values = values[np.isfinite(values) & (values > 0)]
    return float(np.exp(np.log(values).mean())) if len(values) else None
