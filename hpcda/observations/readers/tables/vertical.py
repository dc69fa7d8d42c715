"""Where a table's values are: at the surface, on a pressure level or at a height."""

import logging
import re

import numpy as np
import pandas as pd

from hpcda.data.units import GRAVITY
from hpcda.errors import InputError
from hpcda.observations.readers import names
from hpcda.observations.readers.cells import MISSING_WORDS, matches, parse_each, refuse
from hpcda.observations.readers.reports import AT_SURFACE
from hpcda.observations.readers.sensors import BRIGHTNESS, HIGHEST_GROUND, REFRACTIVITY
from hpcda.observations.readers.tables.dialects import EARTH2STUDIO
from hpcda.observations.readers.tables.schema import Schema
from hpcda.observations.readers.tables.values import Numbers
from hpcda.observations.standard_atmosphere import standard_pressure

MAX_LEVEL = 1100  # hPa
MIN_GROUND_PRESSURE = 450  # hPa
MAX_FLIGHT_LEVEL = 700
MAX_MAST = 50  # m: a sensor up to here is at the surface
MAX_GROUND = 5500  # m: above this no station is believed to stand
MAX_DEPTH = 10  # m: down to here the sea has the temperature of its surface
MAX_DRIFT = 100  # m: by which the elevations of one station may differ
FOOT = 0.3048

KINDS_ALOFT = ("temp", "igra", "pilot", "aircraft", "satellite_wind")
_KINDS_AT_SURFACE = ("synop", "isd", "ghcnh")
_GEOPOTENTIALS = (names.HEIGHT, "geopotential")
_PRESSURES = ("pressure", "pressurehpa")
_FLYING = ("aircraft", "satellite_wind")
_HECTOPASCALS = {"": 1.0, "hpa": 1.0, "mb": 1.0, "mbar": 1.0, "pa": 0.01, "kpa": 10.0}
_METRES = dict.fromkeys(("", "m", "masl", "gpm", "meters", "metres"), 1.0) | {
    "ft": FOOT,
    "feet": FOOT,
    "km": 1000.0,
    "cm": 0.01,
}
# What a cell of `vert_unit` makes of its number. Most are DART's words and codes.
_COORDINATES = {
    **{name: ("level", factor) for name, factor in _HECTOPASCALS.items() if name},
    **dict.fromkeys(("pressurepa", "2"), ("level", 0.01)),
    **dict.fromkeys(("heightm", "3"), ("height", 1.0)),
    **dict.fromkeys(("surfacem", "surface", "-1"), ("surface", 1.0)),
    **dict.fromkeys(("fl", "flightlevel"), ("flight", 100 * FOOT)),
    **dict.fromkeys(("undefined", "modellevel", "scaleheight", "-2", "1", "4"), ("other", 1.0)),
}
_COORDINATE_COLUMNS = ("level", "vertical", "flight_level", "pressure_altitude", "height_level")

_LIKE_A_LEVEL = re.compile(
    r"press|(?<!e)(?<!sea )lev|isobar|niveau|druck|vertical|\b(p|pres|h?pa|mb|mbar|fl|layer)\b"
)
_LIKE_A_HEIGHT = re.compile(
    r"alt(?!im|i\b)|height|hg?ht|hgt|h(ö|oe)he|hauteur|a[gm]s?l|\bz\b|(?<!/)(?<!\d )\bh\b"
)
_OF_THE_GROUND = re.compile(
    "station|site|surface|sfc|sea.?l|msl.?p|tend|vapou?r|water|wave|tide|snow|cloud|ceil|terrain"
    r"|health|quality|qc|flag|visib|\bvis\b|sunshine"
)
_OF_A_FLIGHT = re.compile(
    r"flight(?!.?(cat|rule|cond))|aircraft|\btail|icao24|sonde|balloon|sounding|launch|ascent"
    r"|(baro|geo)(metric)?[\W_]?alt(?!im)|alt(itude)?[\W_]?(baro|geom)"
)
_NAMES_A_PLATFORM = re.compile("kind|type|class|platform|source|network|instrument")
_FLIES = (
    "(?i).*(aircraft|aircar|aircft|amdar|acars|airep|sonde|raob|adpupa|satwnd|pibal|profl?i?le?r).*"
)
# In French and German, any probe is a "sonde".
_A_PROBE = r"(?i)(.*\W)?sonde\b.*(pt.?\d|ntc|hmp|therm|temp[eé]rat|humid).*|.*(pt.?\d+|ntc)\W+sonde"
_OF_THE_AIR = r"(?i).*(air|atmp|dry|tmp[cf]).*|ta\b.*"
_ONE_PLACE = ["station", "lat", "lon"]
_IF_A_BAROMETERS = "If it is a barometer's, name it 'surface_pressure (hPa)' or 'msl (hPa)'. "
_RENAME = "Rename it in the file, or with the option columns"

logger = logging.getLogger(__name__)


class Vertical:
    """Places the rows of one table. No value is put at the surface if anything speaks against."""

    def __init__(self, schema: Schema, numbers: Numbers) -> None:
        self._schema, self._numbers, self._has_warned = schema, numbers, False
        columns = schema.columns
        self._level_is_inferred = "level" in columns and schema.stem("level") in _PRESSURES
        if "pressure" in columns:
            at = columns.pop("pressure")
            if not {"level", "vertical"} & set(columns) and self._holds_levels(at):
                columns["level"], self._level_is_inferred = at, True
        if "vertical" in columns:
            at = columns.pop("vertical")
            units = names.bare(names.split_title(schema.sheet.header[at])[1])
            has_units = units and units in _HECTOPASCALS
            if "level" not in columns and ("vertical_units" in columns or has_units):
                columns["level"] = at
        if "level" not in columns:
            columns.pop("vertical_units", None)
        # Beside the station's own, an `elevation` is that of the value, be it aloft or not.
        self._own_elevation = ""
        if {"station_elevation", "elevation"} <= set(columns):
            self._own_elevation = "own elevation" if "altitude" in columns else "altitude"
            columns[self._own_elevation] = columns.pop("elevation")
        self._has_coordinate = bool(set(_COORDINATE_COLUMNS) & set(columns))
        self._assumes_pascals = schema.sheet.assumes_pascals
        # Columns that are not read, but may show that the values are aloft.
        self.hints: list[str] = []
        self._levels, self._heights, self._platforms = [], [], []
        for at in schema.unread() if not self._has_coordinate else ():
            words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{2})|_", " ", schema.sheet.header[at]).lower()
            if _LIKE_A_HEIGHT.search(words) and not _OF_THE_GROUND.search(words):
                self._heights.append(self._hint(at))
            elif _LIKE_A_LEVEL.search(words) and not _OF_THE_GROUND.search(words):
                self._levels.append(schema.sheet.title(at))
            elif _NAMES_A_PLATFORM.search(words):
                self._platforms.append(self._hint(at))
        titles = (title for title in schema.sheet.header if _OF_A_FLIGHT.search(title.lower()))
        self._flight = next(titles, "")

    def place(self, piece: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
        """`rows` with their names, levels and elevations. `piece` has the cells of each."""
        variable = rows["variable"]
        surface = parse_each(variable, names.is_at_surface, bool) | rows["at_surface"].to_numpy()
        is_view, is_refractivity = (
            (variable == name).to_numpy(bool) for name in (BRIGHTNESS, REFRACTIVITY)
        )
        surface = surface | is_view  # which has no level
        on_ground = (
            rows["kind"].isin(_KINDS_AT_SURFACE).to_numpy() & rows["level"].isna().to_numpy()
        )
        if self._level_is_inferred:  # a station's pressure is its barometer's
            is_weather = variable.isin([*AT_SURFACE, names.DIRECTION]).to_numpy()
            surface |= on_ground & (is_weather | (not self._schema.is_long))
        level, height, ground, surface, unusable = self._coordinates(piece, rows, surface)
        _refuse_metres(piece, rows, level)
        for name in ("station_elevation", "elevation"):
            ground = np.fmax(ground, self._lengths(piece, name)) if name in piece else ground
        flies, is_aloft = (rows["kind"].isin(kinds).to_numpy() for kinds in (_FLYING, KINDS_ALOFT))

        def unplaced() -> np.ndarray:
            return ~surface & np.isnan(level) & np.isnan(height)

        too_deep = self._too_deep(piece, rows, unplaced() | self._level_is_inferred)
        if "row" in rows and variable.isin(_GEOPOTENTIALS).any():
            own, is_sounding = self._heights_of_rows(piece, rows, unplaced() & ~on_ground, is_aloft)
            is_sounding &= ~on_ground
            surface |= unplaced() & on_ground & ~np.isnan(own)
            ground = np.where(np.isnan(ground) & surface & ~is_sounding, own, ground)
            is_coordinate = (variable == names.HEIGHT).to_numpy() & (unplaced() | surface)
            height = np.where(unplaced() & is_sounding, own, height)
            is_alone = rows["value"].groupby(rows["row"]).transform("count").to_numpy() == 1
            unusable |= is_coordinate & is_alone & ~np.isnan(own)
            rows = rows.assign(value=rows["value"].mask(is_coordinate))
            unusable |= (variable == "geopotential").to_numpy() & on_ground & np.isnan(level)
        if "height_above_ground" in piece:
            mast = self._lengths(piece, "height_above_ground", unplaced())
            high = unplaced() & ((mast > MAX_MAST) | (is_aloft & ~np.isnan(mast)))
            refuse(
                piece["height_above_ground"],
                high & np.isnan(ground),
                "That is aloft, and the ground's height is unknown. Give it in a column "
                "elevation, or with the option constants",
            )
            height = np.where(high, ground + mast, height)
            surface |= unplaced() & (mast <= MAX_MAST)

        altitude = self._lengths(piece, "altitude") if "altitude" in piece else ground * np.nan
        height = np.where(unplaced() & is_aloft, altitude, height)
        if is_refractivity.any():  # a pressure beside it is only retrieved from it
            height = np.where(is_refractivity & np.isnan(height), altitude, height)
            level, surface = np.where(is_refractivity, np.nan, level), surface & ~is_refractivity
            refuse(
                _names(piece, rows),
                is_refractivity & np.isnan(height) & rows["value"].notna().to_numpy(),
                "It has no height. Give that above the sea under 'height_level (m)', in the file "
                "or with the option columns",
            )
        if not self._has_coordinate:
            surface |= unplaced() & on_ground
        unknown = unplaced() & variable.isin([*AT_SURFACE, names.DIRECTION]).to_numpy()
        if unknown.any() and not self._has_coordinate:
            self._refuse_signs_of_flight(piece, rows, unknown, is_aloft)
            known = ground
            if self._own_elevation and self._schema.stem("station_elevation") == "stationheight":
                known = np.where(ground <= MAX_MAST, np.nan, ground)  # it may be the mast's
            self._refuse_heights(piece, rows, unknown, known, altitude)
            surface |= unknown
        if self._own_elevation:
            own = self._lengths(piece, self._own_elevation, surface)
            ground = np.where(np.isnan(own), ground, own)
        if "altitude" in piece and not {"station_elevation", "elevation"} & set(piece):
            is_ground = surface | ~self._follows_the_values(rows, altitude, level, height)
            ground = np.where(np.isnan(ground) & is_ground, altitude, ground)

        ground = np.where(is_view & (ground > HIGHEST_GROUND), np.nan, ground)

        if surface.any():
            renamed = parse_each(variable, lambda name: AT_SURFACE.get(name, name), object)
            variable = variable.mask(surface, renamed)
        rows = rows.assign(
            variable=variable.mask(variable == names.HEIGHT, "geopotential"),
            level=level,
            height_level=np.where(np.isnan(level) & ~surface, height, np.nan),
            elevation=np.where(flies & ("height_level" not in piece), np.nan, ground),
        )
        self._schema.sheet.source.leave_out(
            unusable.sum(), "value", "its vertical coordinate is no pressure, height or surface"
        )
        self._schema.sheet.source.leave_out(
            too_deep.sum(), "sea temperature", f"deeper than {MAX_DEPTH} m"
        )
        return rows[~lost] if (lost := unusable | too_deep).any() else rows

    def _too_deep(self, piece: pd.DataFrame, rows: pd.DataFrame, unsure: np.ndarray) -> np.ndarray:
        """Where a sea temperature is not the surface's. One that may be the sea's is refused."""
        if "depth" not in piece:
            return np.zeros(len(rows), bool)
        is_bare = unsure & (rows["variable"] == "temperature").to_numpy()
        is_bare &= ~matches(rows["name"], _OF_THE_AIR)
        is_sea = (rows["variable"] == "sea_surface_temperature").to_numpy()
        depth = np.abs(self._lengths(piece, "depth", is_bare | is_sea))
        refuse(
            _names(piece, rows),
            is_bare & ~np.isnan(depth),
            f"Beside the column {self._schema.title('depth')!r}, it may not be the air's. Say with "
            "the option variables whether it is sea_temperature or t2m",
        )
        return is_sea & (depth > MAX_DEPTH)

    def _heights_of_rows(
        self, piece: pd.DataFrame, rows: pd.DataFrame, unplaced: np.ndarray, is_aloft: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The geopotential height in each value's row, and whether that is part of a sounding."""
        is_height = (rows["variable"] == names.HEIGHT) & rows["level"].isna()
        own = (rows["value"].where(is_height) / GRAVITY).groupby(rows["row"]).transform("first")
        heights = own.to_numpy().round(6)
        shows = pd.Series(_is_no_ground(heights, rows), rows.index)
        is_sounding = is_aloft | shows.groupby(_platforms(rows)).transform("any").to_numpy(bool)
        is_other = (~is_height & rows["value"].notna()).to_numpy()
        if (unsure := unplaced & is_other & ~is_sounding & ~np.isnan(heights)).any():
            refuse(
                _names(piece, rows),
                unsure,
                f"The column {rows['name'][is_height].iloc[0]!r} may give its height aloft, or the "
                f"ground's. Name that 'height_level (m)' or 'station_elevation (m)'. {_RENAME}. "
                "Or give the table a kind, such as temp or synop",
            )
        return heights, is_sounding

    def _coordinates(
        self, piece: pd.DataFrame, rows: pd.DataFrame, surface: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Each row's pressure, height and ground, whether it is at the surface, or nowhere."""
        level, unusable = rows["level"].to_numpy().copy(), np.zeros(len(rows), bool)
        height, ground, standard = np.full((3, len(rows)), np.nan)
        if "level" in piece:
            cells = piece["level"]
            what, factor = self._coordinate_of_each(piece, surface)
            is_named = matches(cells, "(?i:surface|sfc)")
            cells = cells.mask(is_named | (surface & (what != "surface") & (what != "height")), "")
            cells = cells.str.replace("(?i)^fl ?| ?(hpa|mb|mbar)$", "", regex=True)
            numbers = self._numbers(cells, "vertical_units" in piece) * factor
            surface = surface | is_named | (what == "surface")
            is_level = (what == "level") & np.isnan(level)
            level[is_level] = self._checked(cells[is_level], numbers[is_level])
            ground = np.where(surface & (what != "level"), numbers, np.nan)
            height = np.where(what == "height", numbers, np.nan)
            standard = np.where(what == "flight", numbers, np.nan)
            unusable = (what == "other") & ~surface
        for name in ("flight_level", "pressure_altitude"):
            if name in piece and (lacks := ~surface & np.isnan(level) & np.isnan(standard)).any():
                standard[lacks] = self._standard(piece[lacks], name)
        if "height_level" in piece:
            height = np.where(np.isnan(height), self._lengths(piece, "height_level"), height)
        level = np.where(np.isnan(level), standard_pressure(standard), level)
        return np.where(surface, np.nan, level), height, ground, surface, unusable

    def _coordinate_of_each(
        self, piece: pd.DataFrame, surface: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        stated = self._schema.units("level")
        if names.bare(stated) not in _HECTOPASCALS:
            raise InputError(
                f"the column {self._schema.title('level')!r} is in {stated!r}, but levels are in "
                "hPa or Pa. Heights go under 'height_level (m)' if above the sea, or else "
                f"'height_above_ground (m)'. {_RENAME}"
            )
        usual = "level", _HECTOPASCALS[names.bare(stated)]
        what, factor = np.full(len(piece), usual[0], "U7"), np.full(len(piece), usual[1])
        if "vertical_units" in piece:

            def coordinate(text: str) -> tuple[str, float]:
                if found := _COORDINATES.get(text) or _COORDINATES.get(names.bare(text)):
                    return found
                return usual if text.lower() in MISSING_WORDS - {"m", "mm"} else ("", np.nan)

            found = parse_each(piece["vertical_units"], coordinate, object).reshape(-1, 2)
            what, factor = found[:, 0].astype("U7"), found[:, 1].astype(float)
            refuse(
                piece["vertical_units"],
                (what == "") & ~surface,
                "Write hPa, Pa, FL, surface, or 'height (m)' for a height above the sea",
            )
        flight = matches(piece["level"], r"(?i:fl ?\d+)")
        return np.where(flight, "flight", what), np.where(flight, 100 * FOOT, factor)

    def _checked(self, cells: pd.Series, levels: np.ndarray) -> np.ndarray:
        if (deep := levels > MAX_LEVEL).sum() > (levels <= MAX_LEVEL).sum():
            refuse(cells, deep, "Levels are in hPa. If these are Pa, name the column 'level (Pa)'")
        self._assumes_pascals &= not (levels > MAX_LEVEL / 100).any()
        refuse(
            cells,
            self._assumes_pascals & np.isfinite(levels),
            "It is in Pa in earth2studio's frames, but looks like hPa here. Name the column "
            f"'level (hPa)' or 'level (Pa)'. {_RENAME}",
        )
        return levels

    def _standard(self, piece: pd.DataFrame, name: str) -> np.ndarray:
        """Heights in the standard atmosphere, in m."""
        cells = piece[name].str.replace("(?i)^fl ?", "", regex=True)
        if self._schema.units(name).lower() not in ("", "fl", "hft"):
            return self._lengths(piece.assign(**{name: cells}), name)
        numbers = self._numbers(cells)
        refuse(
            piece[name],
            numbers > (MAX_FLIGHT_LEVEL if name == "flight_level" else -np.inf),
            f"It may be in feet or metres: the column must be '{name} (ft)' or '{name} (m)'. "
            + _RENAME,
        )
        return numbers * 100 * FOOT

    def _lengths(
        self, piece: pd.DataFrame, name: str, where: np.ndarray | None = None
    ) -> np.ndarray:
        """In m. With `where`, the other cells may hold anything, and give NaN."""
        if where is not None:
            lengths = np.full(len(piece), np.nan)
            if where.any():
                lengths[where] = self._lengths(piece.loc[where, [name]], name)
            return lengths
        units = self._schema.units(name)
        factor = _METRES.get(re.sub("(?<=.)(a?msl|asl)$", "", names.bare(units)))
        if factor is None:
            raise InputError(
                f"the column {self._schema.title(name)!r} is in {units!r}, which is not m, km or "
                f"ft. Convert it, or correct its title, like '{name} (m)'. {_RENAME}"
            )
        cells = (
            piece[name].str.replace(r"(\d) ?m$", r"\1", regex=True) if factor == 1 else piece[name]
        )
        return self._numbers(cells, name == "height_level") * factor

    def _holds_levels(self, at: int) -> bool:
        """Whether a column like `pressure` shows that it is no barometer's on the ground."""
        schema = self._schema
        heights = {
            measure.value: measure.meaning.variable
            for measure in schema.measures
            if measure.meaning
            and measure.meaning.variable in _GEOPOTENTIALS
            and np.isnan(measure.meaning.level)
        }
        keys = {"time", "date", "day", "month", "year", "hour", "minute", "lat", "lon", "station"}
        columns = {
            name: at for name, at in schema.columns.items() if name in {*keys, "kind", *heights}
        }
        units = names.bare(names.split_title(schema.sheet.header[at])[1])
        piece = next(filter(len, schema.sheet.pieces(columns | {"pressure": at})), None)
        if piece is None or units not in _HECTOPASCALS:
            return False
        kinds = set(map(names.kind_of, piece["kind"].unique())) if "kind" in piece else {"table"}
        if kinds & set(KINDS_ALOFT):
            return True
        if kinds <= set(_KINDS_AT_SURFACE):
            return False
        one_report = [piece[name] for name in sorted(keys & set(piece))]
        for name, variable in heights.items():
            stated = names.bare(schema.units(name))
            factor = _METRES.get(stated) if stated or variable == names.HEIGHT else None
            cells = piece[name].where(matches(piece[name], r"[\d.,]*\d"), "")
            height = pd.Series(self._numbers(cells) * (factor or 1 / GRAVITY), piece.index)
            rise = height - height.groupby(one_report).transform("min")
            if ((height > MAX_GROUND) | (rise > MAX_DRIFT)).any():
                return True
        cells = piece["pressure"].where(matches(piece["pressure"], r"[\d.,]*\d"), "")
        pressure = pd.Series(self._numbers(cells) * _HECTOPASCALS[units], piece.index)
        pressure = pressure.where(pressure.between(1, MAX_LEVEL))
        ascents = pressure.groupby(one_report)
        # Without units, 101.3 may be a barometer's kPa and 29.92 its inches.
        is_high = (pressure < MIN_GROUND_PRESSURE) & (bool(units) | (pressure > 110))
        has_ascents = (ascents.transform("max") - ascents.transform("min") > 100).mean() > 0.5
        return bool(has_ascents or (not schema.is_long and is_high.mean() > 0.1))

    def _hint(self, at: int) -> str:
        self.hints.append(self._schema.include(at))
        return self.hints[-1]

    def _refuse_signs_of_flight(
        self, piece: pd.DataFrame, rows: pd.DataFrame, unknown: np.ndarray, is_aloft: np.ndarray
    ) -> None:
        cells = _names(piece, rows)
        others = "" if self._schema.is_long else _IF_A_BAROMETERS
        for title in self._levels:
            refuse(
                cells,
                unknown,
                f"It may be aloft, but the column {title!r} is not read. If that holds levels, "
                f"name it 'level (hPa)' or 'level (Pa)'. {others}Otherwise name it ''. {_RENAME}",
            )
        advice = (
            "but it has no level. Name the column of levels 'level (hPa)', 'flight_level', "
            "'pressure_altitude (ft)' or, for heights above the sea, 'height_level (m)', in the "
            "file or with the option columns. "
            "For values at the surface, set the option constants to level=surface"
        )
        refuse(cells, unknown & is_aloft, f"Its kind is one that is aloft, {advice}")
        if self._flight:
            refuse(cells, unknown, f"The column {self._flight!r} suggests it is aloft, {advice}")
        for name in {"kind", *self._platforms} & set(piece):
            flies = matches(piece[name], _FLIES) & ~matches(piece[name], _A_PROBE)
            refuse(piece[name], unknown & flies, f"That is aloft, {advice}")

    def _refuse_heights(
        self,
        piece: pd.DataFrame,
        rows: pd.DataFrame,
        unknown: np.ndarray,
        ground: np.ndarray,
        altitude: np.ndarray,
    ) -> None:
        heights = {"altitude": altitude} if "altitude" in piece else {}
        for name in self._heights:
            cells = piece[name].where(matches(piece[name], r"-?\d+([.,]\d+)?"), "nan")
            feet = re.search(r"ft\b|feet", self._schema.title(name).lower())
            heights[name] = cells.str.replace(",", ".").to_numpy(float) * (FOOT if feet else 1)
            heights[name][np.isin(heights[name], (9999, 99999)) | (heights[name] < -500)] = np.nan
        if "elevation" in piece:
            heights["elevation"] = ground
        for name, height in heights.items():
            height = np.where(unknown, height, np.nan)
            if name == "elevation":
                aloft = (height > MAX_GROUND) | _varies(height, rows, _ONE_PLACE)
            else:
                above = (height > MAX_MAST) & (np.abs(height - ground) > MAX_MAST)
                aloft = np.where(np.isnan(ground), _is_no_ground(height, rows), above)
            refuse(
                piece[name].rename(self._schema.title(name)),
                aloft,
                "That does not look like the height of a station. If the values are aloft, name "
                "the column 'height_level (m)' for heights above the sea, 'pressure_altitude (ft)' "
                "or 'height_above_ground (m)', with its own units. If they are at the surface, "
                f"name it 'station_elevation', or ''. {_RENAME}",
            )
            is_guess = name != "elevation" and (np.isnan(ground) & (height > 1000)).any()
            if is_guess and not self._has_warned:
                self._has_warned = True
                logger.warning(
                    "%s: the values are read as at the surface, on ground as high as the column "
                    "%r says. If they are aloft, name it height_level; if not, station_elevation.",
                    self._schema.sheet.source.name,
                    self._schema.title(name),
                )

    def _follows_the_values(
        self, rows: pd.DataFrame, altitude: np.ndarray, level: np.ndarray, height: np.ndarray
    ) -> np.ndarray:
        """Where the altitudes are those of the values aloft, and not of the ground below."""
        placed = np.isfinite(level) & np.isfinite(altitude)
        fits = np.isclose(standard_pressure(altitude[placed]), level[placed], rtol=0.1)
        follows = _is_no_ground(altitude, rows).any() or (fits.all() and (level < 850).any())
        is_own = follows or self._schema.sheet.dialect is EARTH2STUDIO
        return is_own | (height == altitude)


def _names(piece: pd.DataFrame, rows: pd.DataFrame) -> pd.Series:
    """What the table calls each value, by its line."""
    return rows["name"].set_axis(piece.index).rename("variable")


def _refuse_metres(piece: pd.DataFrame, rows: pd.DataFrame, level: np.ndarray) -> None:
    """Raise if most geopotentials with no units are the heights of their levels in m."""
    is_bare = ((rows["variable"] == "geopotential") & rows["lacks_units"]).to_numpy(bool)
    is_bare = is_bare & (level > 0) & (level <= 925) & rows["value"].notna().to_numpy()
    if not is_bare.any():  # nearer the ground, the two cannot be told apart
        return
    value = rows["value"].to_numpy()[is_bare]
    as_metres, as_stated = np.abs(standard_pressure([value, value / GRAVITY]) / level[is_bare] - 1)
    is_metres = (as_metres < 0.3) & ~(as_stated < as_metres)
    refuse(
        _names(piece, rows)[is_bare],
        is_metres & (is_metres.mean() > 0.5),
        "With no units it is in m²/s², but its value is the height of its level in m. State the "
        "units in the table, or with the option units, like z=m",
    )


def _is_no_ground(height: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    varies = _varies(height, rows, _ONE_PLACE)
    climbs = _varies(height, rows, ["station"]) & (rows["station"] != "").to_numpy(bool)
    if (climbs & ~varies).any():
        varies = varies | (climbs & rows["station"].isin(_travellers(rows)).to_numpy())
    return (height > MAX_GROUND) | varies


def _platforms(rows: pd.DataFrame) -> np.ndarray:
    """A number for each station, and for each platform that moves."""
    moves = rows["station"].isin(_travellers(rows))
    places = rows[_ONE_PLACE].assign(lat=rows["lat"].mask(moves), lon=rows["lon"].mask(moves))
    return places.groupby(_ONE_PLACE, dropna=False).ngroup().to_numpy()


def _travellers(rows: pd.DataFrame) -> set[str]:
    """The names that are of one platform on its way, and not of several stations."""
    visits = rows.loc[rows["station"] != "", [*_ONE_PLACE, "time"]].drop_duplicates()
    visits = visits.drop_duplicates(_ONE_PLACE, keep=False).sort_values(["station", "time"])
    seconds = visits["time"].diff().dt.total_seconds().fillna(0)
    east = ((visits["lon"].diff() + 180) % 360 - 180) * np.cos(np.deg2rad(visits["lat"]))
    metres = np.hypot(visits["lat"].diff(), east) * 111_000
    # Within an hour's flight, or a balloon's drift between two levels that have one time.
    is_step = (seconds <= 3600) & (metres <= 5000 + 350 * seconds)
    return set(visits["station"][is_step & visits["station"].duplicated()])


def _varies(height: np.ndarray, rows: pd.DataFrame, keys: list[str]) -> np.ndarray:
    lowest = pd.Series(height, rows.index).groupby([rows[key] for key in keys]).transform("min")
    return height - lowest.to_numpy() > MAX_DRIFT
