"""A user's function as the instrument of a variable in their files."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hpcda.data.layout import Layout
from hpcda.errors import InputError, suggest
from hpcda.importing import brief, import_function, require_function, source_digest, source_file
from hpcda.observations.instruments.base import Arrays, Instrument
from hpcda.observations.readers.reports import OWN

USUAL_COLUMNS = "lat", "lon", "level", "height_level", "elevation", "ground", "zenith", "channel"
_TRIAL_ROWS = 3


@dataclass(frozen=True)
class Own(Instrument):
    """The function at `source`. It `reads` some fields, and `asks` for columns of its rows."""

    source: str
    digest: str
    reads: tuple[str, ...]
    asks: tuple[str, ...]

    @classmethod
    def load(cls, variable: str, source: str, layout: Layout) -> Self:
        """A trial on made-up rows shows what the function needs, and whether it is fit."""
        try:
            require_function(source, Path.cwd())
        except ValueError as error:
            raise InputError(f"{error}.") from None
        function, rng = import_function(source, digest := source_digest(source)), _trial_values()

        def field(name: str) -> Any:
            if name == "level":
                return np.sort(layout.levels)
            if name not in layout.variables:
                raise InputError(
                    f"{source} asks for {name!r}, which the model lacks. "
                    + suggest(name, layout.variables)
                )
            return rng(*[len(layout.levels)] * (name in layout.atmospheric))

        columns, rows = _Noting(field), _Noting(lambda _: rng())
        try:
            values = function(columns, rows)
            reads = tuple(name for name in columns if name != "level")
            own = cls(variable, source, digest, reads, tuple(rows))
            own._check(values, dict(columns), dict(rows))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{source} failed: {brief(error)}. It gets (columns, rows). Compute with "
                "jax.numpy, and use jnp.where in place of `if`."
            ) from error
        return own

    @property
    def file(self) -> Path | None:
        return source_file(self.source, self.digest)

    @property
    def own_columns(self) -> tuple[str, ...]:
        """Those that only its own tables have."""
        return tuple(name for name in self.asks if name not in USUAL_COLUMNS)

    def fields(self, layout: Layout) -> tuple[str, ...]:
        return self.reads

    def metadata(self, reports: pd.DataFrame) -> dict[str, np.ndarray]:
        return {name: self._column(reports, name).to_numpy(np.float32) for name in self.asks}

    def measure(self, columns: Arrays, rows: Arrays) -> Array:
        return import_function(self.source, self.digest)(columns, rows).astype(jnp.float32)

    def explains(self, reports: pd.DataFrame, layout: Layout) -> np.ndarray:
        for name in self.own_columns:
            if self._column(reports, name).isna().all():
                raise InputError(
                    f"{self.source} asks for the column {name!r}, which no row of "
                    f"{self.variable} has. Add it to the table, or correct its name."
                )
        return super().explains(reports, layout)

    def scale(self, reports: pd.DataFrame) -> float:
        """The values' own scatter stands in for their climate's."""
        values = reports["value"][np.isfinite(reports["value"])]
        scatter = np.nanmax([values.std(), reports["error"].median(), 0])
        return float(scatter or np.nanmax([values.abs().max(), 0]) or 1)

    def _column(self, reports: pd.DataFrame, name: str) -> pd.Series:
        title = OWN + name if name in self.own_columns else name
        return reports[title] if title in reports else pd.Series(np.nan, reports.index)

    def _check(self, values: Any, columns: dict[str, Any], rows: dict[str, Any]) -> None:
        if not self.reads or np.shape(values) != (_TRIAL_ROWS,):
            raise InputError(
                f"{self.source} returns the shape {np.shape(values)} for {_TRIAL_ROWS} rows, from "
                f"the fields {list(self.reads)}. Return one value for each row, from its columns."
            )
        fields = {name: columns.pop(name) for name in self.reads}
        first = jax.tree.map(lambda array: array[:1], (fields, rows))
        if not np.allclose(self.measure(columns | first[0], first[1]), values[:1], 1e-3, 0, True):
            raise InputError(
                f"{self.source} mixes its rows. Compute each value from its own row alone: "
                "sum or average over the levels with axis=-1."
            )
        slopes = jax.grad(lambda fields, rows: self.measure(columns | fields, rows).sum())
        jax.eval_shape(slopes, fields, rows)


class _Noting(Mapping[str, Any]):
    """It makes up whatever is asked for, and so learns what that is."""

    def __init__(self, make: Callable[[str], Any]) -> None:
        self._make, self._made = make, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            self._made[name] = self._make(name)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._made)

    def __len__(self) -> int:
        return len(self._made)


def _trial_values() -> Callable[..., Array]:
    rng = np.random.default_rng(0)
    return lambda *shape: jnp.asarray(rng.uniform(0.5, 1, (_TRIAL_ROWS, *shape)), jnp.float32)
