"""Tables with one observation in each row."""

import difflib
import logging
import re
from collections.abc import Iterator
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from hpcda.data.units import conversion
from hpcda.errors import InputError
from hpcda.observations.readers import names
from hpcda.observations.readers.cells import MISSING_WORDS, matches, parse_each, refuse
from hpcda.observations.readers.numbers import DEGREES, decimal_marks, parse_numbers
from hpcda.observations.readers.options import ReadOptions
from hpcda.observations.readers.reports import ALOFT, KINDS, as_reports
from hpcda.observations.readers.sheets import Parquet, Sheet
from hpcda.observations.readers.timeline import Timeline
from hpcda.observations.readers.writing import unguard

MISSING_CODES = (-999, -999.9, -999.99, -8888, -9999, -9999.9, -99999, -999999, 999999, -32768)
# These are missing too, except for the quantities that can have such a value.
NINES = (-99, -99.9, -99.99, 999, 999.9, 9999, 9999.9, 99999)
MAX_LEVEL = 1100  # hPa

_NUMBERS = ("lat", "lon", "level", "value", "error", "elevation")
_DEGREES = ("", "deg", "degree", "degrees", "decimaldegrees", "dd")
_HEADER_UNITS = {
    "lat": {f"{degrees}{side}": 1.0 for degrees in _DEGREES for side in ("", "n", "north")},
    "lon": {f"{degrees}{side}": 1.0 for degrees in _DEGREES for side in ("", "e", "east")},
    "level": {"": 1.0, "hpa": 1.0, "mb": 1.0, "mbar": 1.0, "pa": 0.01},
    "elevation": {"": 1.0, "m": 1.0, "masl": 1.0, "ft": 0.3048, "feet": 0.3048},
}
_CLOCK = re.compile("time|hour|clock|hh|^hr|utc|gmt|heure|hora|zeit")
_LEVEL = re.compile(r"press|(?<!e)(?<!sea )lev|isobar|niveau|druck|\b(p|pres|h?pa|mb|mbar)\b")
_FLAGS = dict.fromkeys(["true", "yes", "1"], True) | dict.fromkeys(["false", "no", "0", ""], False)
_AT_SURFACE = {aloft: surface for surface, aloft in ALOFT.items()}

logger = logging.getLogger(__name__)


def read_table(sheet: Sheet, options: ReadOptions) -> Iterator[pd.DataFrame]:
    """The reports in a table, a piece at a time."""
    table = _Table(sheet, options)
    for piece in sheet.pieces(table.columns):
        if len(rows := table.wanted_rows(piece)):
            yield table.reports(rows)


class _Table:
    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.sheet, self.options = sheet, options
        self.columns = names.find_columns(sheet.header)
        _check_header(sheet, self.columns)
        self.units = {name: names.bracketed(sheet.header[at]) for name, at in self.columns.items()}
        self.timeline = Timeline(sheet, options)
        words = [str(code).strip().lower() for code in options.missing]
        codes = [word for word in words if re.fullmatch(r"[+-]?\d+[.,]?\d*(e[+-]?\d+)?", word)]
        self.missing_codes = [float(code.replace(",", ".")) for code in codes]
        self.missing_words = MISSING_WORDS | set(words) - set(codes)

    def reports(self, piece: pd.DataFrame) -> pd.DataFrame:
        variable = pd.Series(parse_each(piece["variable"], self._long_name, object), piece.index)
        rows = pd.DataFrame({"time": self.timeline.times(piece)}, piece.index)
        for name in ("lat", "lon", "elevation"):
            if name in piece:
                rows[name] = self._numbers(piece[name]) * self._header_factor(name)
        rows = rows.assign(**self._measurements(piece, variable))
        variable = variable.mask(variable == names.HEIGHT, "geopotential")
        rows["variable"], rows["level"] = self._levels(piece, variable)
        if "station" in piece:
            rows["station"] = unguard(piece["station"])
        if "kind" in piece:
            rows["kind"] = piece["kind"].where(piece["kind"].isin(KINDS), "table")
        if "flagged" in piece:
            flags = piece["flagged"].str.lower()
            refuse(piece["flagged"], ~flags.isin(_FLAGS), "Write true or false")
            rows["flagged"] = parse_each(flags, _FLAGS.__getitem__, bool)
        return as_reports(rows)

    def wanted_rows(self, piece: pd.DataFrame) -> pd.DataFrame:
        """Without rows of dashes, and without the variables that the options leave out."""
        unnamed = piece[matches(piece["variable"], "[-=:]*")]
        rules = [line for line, *cells in unnamed.itertuples() if not "".join(cells).strip("-=:")]
        piece = piece.drop(index=rules)
        self.timeline.times(piece[piece["variable"] == ""])  # "Total" says more than a blank does
        return piece[parse_each(piece["variable"], self._long_name, object) != ""]

    def _long_name(self, text: str) -> str:
        return names.long_name(text, self.options.variables)

    def _numbers(self, cells: pd.Series) -> np.ndarray:
        numbers = parse_numbers(cells, self._decimal, self.missing_words)
        codes = [*MISSING_CODES, *(() if cells.name == "value" else (9999, 9999.9, 99999))]
        if cells.name not in DEGREES:
            codes += self.missing_codes
        return np.where(np.isin(numbers, codes) | (np.abs(numbers) >= 1e20), np.nan, numbers)

    def _decimal(self, example: str) -> str | None:
        """The mark of the options, else of the other numbers, else a point between commas."""
        if isinstance(self.sheet, Parquet):
            return "."
        if self.options.decimal:
            return self.options.decimal
        if len(self._marks) == 1:
            return min(self._marks)
        is_plain = self.sheet.separator == "," and "," not in example
        return "." if is_plain and not self._marks else None

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks in the first piece that shows any."""
        for piece in self.sheet.pieces(self.columns):
            shown = [decimal_marks(piece[name]) for name in _NUMBERS if name in piece]
            if marks := set().union(*shown):
                return marks
        return set()

    def _header_factor(self, column: str) -> float:
        factors, units = _HEADER_UNITS[column], names.bare(self.units[column])
        if units not in factors:
            raise InputError(
                f"the header gives {column} in {self.units[column]!r}. "
                f"Convert it to one of: {', '.join(filter(None, list(factors)[:5]))}"
            )
        return factors[units]

    def _levels(self, piece: pd.DataFrame, variable: pd.Series) -> tuple[pd.Series, np.ndarray]:
        """The variables, named for the surface where a row says it is there, and the levels."""
        if "level" not in piece:
            self._refuse_unread_levels(piece["variable"], variable)
            return variable.replace(_AT_SURFACE), np.full(len(piece), np.nan)
        surface = matches(piece["level"], "(?i:surface|sfc)")
        variable = variable.mask(surface, variable[surface].replace(_AT_SURFACE))
        surface = surface | parse_each(variable, names.is_at_surface, bool)
        cells = piece["level"].mask(surface, "").str.replace("(?i) ?(hpa|mb|mbar)$", "", regex=True)
        levels = self._numbers(cells) * self._header_factor("level")
        if (deep := levels > MAX_LEVEL).sum() > (levels <= MAX_LEVEL).sum():
            refuse(cells, deep, "Levels are in hPa. If these are Pa, name the column 'level (Pa)'")
        return variable, levels

    def _refuse_unread_levels(self, cells: pd.Series, variable: pd.Series) -> None:
        """A sounding whose levels have an unknown title would pass for reports from the surface."""
        for title in _unused(self.sheet, self.columns):
            if _LEVEL.search(title.replace("_", " ")):
                refuse(
                    cells,
                    variable.isin(_AT_SURFACE),
                    f"It may be aloft, but the column {title!r} is not read. If that holds levels, "
                    "name it 'level (hPa)' or 'level (Pa)'. If not, remove it, or name the "
                    "variable for the surface, like 2m_temperature",
                )

    def _measurements(self, piece: pd.DataFrame, variable: pd.Series) -> dict[str, np.ndarray]:
        """The values and errors, in the model's units."""
        found = {name: self._numbers(piece[name]) for name in ("value", "error") if name in piece}
        units = piece.get("units", pd.Series("", piece.index, name="units"))
        stated = {self._long_name(name): text for name, text in self.options.units.items()}
        for name, rows in variable.groupby(variable).indices.items():
            texts = units.iloc[rows]
            unstated = texts.str.lower().isin(MISSING_WORDS - {"m", "mm"})
            texts = texts.mask(unstated, self.units["value"] or stated.get(name, ""))
            factor, offset = parse_each(texts, partial(_conversion, name), float).T
            value = found["value"][rows]
            if not re.search("pressure|geopotential", name):
                value[np.isin(value, NINES)] = np.nan
            value = value * factor + offset
            found["value"][rows] = np.where((factor > 1) | (offset != 0), value.round(9), value)
            if "error" in found:
                texts = texts.mask(
                    np.full(len(rows), self.units["error"] != ""), self.units["error"]
                )
                found["error"][rows] *= parse_each(texts, partial(_conversion, name), float)[:, 0]
        return found


@cache
def _conversion(variable: str, units: str) -> tuple[float, float]:
    if variable == names.HEIGHT:
        variable, units = "geopotential", units or "gpm"
    if not units:
        return 1.0, 0.0
    # Every code page has its own bytes for the degree sign.
    found = conversion(variable, re.sub(r"^[^ -~]+(?=[CFcf]$)", "°", units))
    if found is None:
        raise ValueError(f"{variable} cannot be converted from {units!r}. Correct the units")
    return found


def _unused(sheet: Sheet, columns: dict[str, int]) -> list[str]:
    return [title.lower() for at, title in enumerate(sheet.header) if at not in columns.values()]


def _check_header(sheet: Sheet, columns: dict[str, int]) -> None:
    names.refuse_repeats(sheet.header)
    lacking = [name for name in ("lat", "lon", "variable", "value") if name not in columns]
    if not ({"time", "date"} & set(columns) or {"year", "month", "day"} <= set(columns)):
        lacking.insert(0, "time")
    if lacking:
        raise InputError(
            f"the table has no column for {', '.join(lacking)}. Its header is "
            f"{', '.join(sheet.header)[:300]!r}. Give it one observation in each row, "
            "under time,lat,lon,variable,level,value,error"
        )
    unused = _unused(sheet, columns)
    for name in ("level", "error", "units", "elevation", "station"):
        if name not in columns and (near := difflib.get_close_matches(name, unused, 1, 0.7)):
            logger.warning("%s: column %r is ignored. Is it %s?", sheet.source.name, near[0], name)
    if not {"time", "hour"} & set(columns) and (clocks := list(filter(_CLOCK.search, unused))):
        logger.warning(
            "%s: column %r is ignored, and a date alone means midnight. "
            "If it is the time of day, name it time.",
            sheet.source.name,
            clocks[0],
        )
