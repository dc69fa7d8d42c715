"""What each column of a table holds."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from hpcda.errors import InputError
from hpcda.observations.readers import names
from hpcda.observations.readers.cells import TEXT
from hpcda.observations.readers.options import ReadOptions
from hpcda.observations.readers.reports import OWN
from hpcda.observations.readers.sensors import KIND_OF_VARIABLE
from hpcda.observations.readers.sheets import MAY_BE_LEFT_OFF, Sheet
from hpcda.observations.readers.tables.dialects import EARTH2STUDIO, find_dialect

_QUALITY = (
    r"(?:qc|qa|qm|qf|q|quality)(?:control)?(?:flags?|codes?|marks?|marker|status)?|flags?|status"
)
_ABOUT_A_VALUE = {
    "flagged": "flagged",
    "quality": _QUALITY,
    **{
        role: "|".join(map(names.bare, names.COLUMN_NAMES[role].split())) + more
        for role, more in {"variance": "|var", "error": "|unc"}.items()
    },
}
_ROW_QUALITY = re.compile(rf"(?!q$)(?:dart|data|ncep|obs|value|gsi)?(?:{_QUALITY})(?:index)?")
_CALENDAR = {
    "year": "year yyyy yy yr",
    "month": "month mm mo mon",
    "day": "day dd dy",
    "hour": "hour hh hr",
    "minute": "minute mm mi mn min",
}
_NOT_UNITS = re.compile(r"(?i)\W*(text|string|ts|rn|yr|mo|day|hr|mn|unitless|none|iso.?8601)?\W*")
_STATISTICS = ("statistic", "statistics", "cellmethods", "cellmethod", "aggregation")
_ALWAYS_READ = {"lat", "lon", "value"}  # also if they are kept
_RENAME = "The option columns gives other titles their meaning"


class IncompleteError(InputError):
    """A header lacks columns that every table has."""

    def __init__(self, cause: str, advice: str) -> None:
        super().__init__(f"{cause}. {advice}")
        self.cause = cause


class Retitled(Sheet):
    """A sheet whose titles say all that its row of units, its dialect and the options do."""

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.source, self.original, self.dialect = sheet.source, sheet, find_dialect(sheet.header)
        own = {names.bare(old): new for old, new in options.columns.items()}
        self.header, self.assumes_pascals = [], False
        for at, title in enumerate(_with_calendar(sheet.header)):
            stem, units = names.split_title(title)
            if not units and sheet.units and not _NOT_UNITS.fullmatch(sheet.units[at]):
                units = sheet.units[at].strip("#()[] ")
                title = f"{title} ({units})"
            if (new := own.get(names.bare(sheet.header[at]), own.get(stem))) is not None:
                title = f"{new} ({units})" if new and units and not _units(new) else new
            elif new := self.dialect.titles.get(stem):
                title = f"{names.split_title(new)[0]} ({units})" if units else new
                self.assumes_pascals |= new == "level (Pa)" and not units
            self.header.append(title)
        self.titles = list(self.header)  # with those that are kept, and so say nothing more
        self.kept = _kept(sheet.header, options)
        for at in self.kept.values():
            if not names.find_columns([self.header[at]]).keys() & _ALWAYS_READ:
                self.header[at] = ""
        self._constants: dict[int, str] = {}
        present = {*names.find_columns(self.header), *names.find_view_columns(self.titles)}
        if "year" in present:
            present.add("date")
        if "hour" in present:
            present.add("time")
        given = {**({"kind": self.dialect.kind} if self.dialect.kind else {}), **options.constants}
        for title, value in given.items():
            (role,) = names.find_columns([title]) or names.find_view_columns([title])
            is_whole_time = role == "time" and len(str(value)) > 8 and "date" in present
            if role not in present and not is_whole_time:
                self._constants[len(self.header)] = str(value)
                self.header.append(title)
                self.titles.append(title)
        self.view_columns = names.find_view_columns(self.titles)

    def title(self, at: int) -> str:
        """As the file has it."""
        return (self.header if at in self._constants else self.original.header)[at]

    def pieces(
        self, columns: Mapping[str, int], optional: Collection[str] = MAY_BE_LEFT_OFF
    ) -> Iterator[pd.DataFrame]:
        own = {name: at for name, at in columns.items() if at not in self._constants}
        for piece in self.original.pieces(own or {"": 0}, optional):
            for name in columns.keys() - own.keys():
                piece[name] = pd.Series(self._constants[columns[name]], piece.index, TEXT)
            yield piece

    def decimal(self, example: str, marks: Collection[str]) -> str | None:
        if example in self._constants.values() and "," not in example:
            return "."
        return self.original.decimal(example, marks)


@dataclass
class Measure:
    """A column of values and those that tell of them, each by its name in a piece."""

    value: str
    meaning: names.Meaning | None = None  # None where each row names its variable
    about: dict[str, str] = field(default_factory=dict)  # error, variance, flagged and quality

    @property
    def variable(self) -> str:
        return self.meaning.variable if self.meaning else ""


class Schema:
    """`columns` has the position of each column that is read, by its name in a piece."""

    def __init__(self, sheet: Retitled, options: ReadOptions) -> None:
        self.sheet, self.columns = sheet, names.find_columns(sheet.header)
        self._stems = [names.split_title(title)[0] for title in sheet.header]
        self.variables = {**sheet.dialect.variables, **options.variables}
        self.is_long = {"variable", "value"} <= set(self.columns)
        self.measures = [Measure("value")] if self.is_long else self._find_variables()
        self._check()
        self.kept = {OWN + title: self.include(at) for title, at in sheet.kept.items()}
        self.qualities = [
            self.include(at)
            for at in self.unread()
            if _ROW_QUALITY.fullmatch(self._stems[at])
            or (sheet.dialect is EARTH2STUDIO and self._stems[at] == "pressurequality")
        ]
        self.statistics = [
            self.include(at) for at in self.unread() if self._stems[at] in _STATISTICS
        ]

    def units(self, name: str) -> str:
        return _units(self.sheet.header[self.columns[name]])

    def title(self, name: str) -> str:
        return self.sheet.title(self.columns[name])

    def stem(self, name: str) -> str:
        return self._stems[self.columns[name]]

    def in_file(self) -> dict[str, int]:
        """The columns that are not constants."""
        width = len(self.sheet.original.header)
        return {name: at for name, at in self.columns.items() if at < width}

    def unread(self) -> list[int]:
        return [at for at in range(len(self._stems)) if at not in self.columns.values()]

    def include(self, at: int) -> str:
        """Have pieces hold one more column, and give its name there."""
        name = f"column {at + 1} ({self.sheet.title(at)})"
        self.columns[name] = at
        return name

    def advice(self) -> list[str]:
        """How to name the columns that are not read only because their titles say too little."""
        stems, advice = [self._stems[at] for at in self.unread()], []
        spread = "|".join(_ABOUT_A_VALUE[role] for role in ("error", "variance"))
        if self.measures and not self.is_long and any(re.fullmatch(spread, stem) for stem in stems):
            example = self.measures[0]
            if name := "wind" if "wind" in example.variable else self.stem(example.value):
                advice.append(
                    f"Name an error for its variable, like '{name}_error' or '{name}_variance'"
                )
        return advice + [names.LEVEL_IN_A_NAME] * any(map(names.has_number, stems))

    def _find_variables(self) -> list[Measure]:
        """The columns of a table that has one for each variable."""
        for role in ("variable", "value", "units"):
            self.columns.pop(role, None)
        if "level" in self.columns and self.stem("level") in ("pressure", "pressurehpa"):
            self.columns["pressure"] = self.columns.pop("level")  # it may be a barometer's
        has_levels = {"level", "pressure", "flight_level", "vertical"} & set(self.columns)
        found: dict[tuple[str, str, bool], tuple[int, names.Meaning]] = {}
        for at in self.unread():
            title, stem = self.sheet.header[at], self._stems[at]
            meaning = None
            if self.variables:
                meaning = names.find_meaning(title, self.variables, self._stems)
            meaning = meaning or names.find_meaning(stem, self.variables, self._stems)
            if meaning and meaning.variable and (stem != "z" or has_levels):
                key = meaning.variable, str(meaning.level), meaning.at_surface
                found.setdefault(key, (at, meaning))
        # Beside a sounding's temperature, a refractivity is derived from it, and not observed.
        if any(variable not in KIND_OF_VARIABLE for variable, *_ in found):
            unasked = KIND_OF_VARIABLE.keys() - self.variables.values()
            found = {key: pair for key, pair in found.items() if key[0] not in unasked}
        names.refuse_repeats(self.sheet.header, [at for at, _ in found.values()])
        measures = {at: Measure(self.include(at), meaning) for at, meaning in found.values()}
        self._attach(measures)
        return list(measures.values())

    def _attach(self, measures: Mapping[int, Measure]) -> None:
        """Give each variable the columns like `T_error` and `qc_T`, or the `QC` that follows it."""
        for role in ("error", "variance"):
            self.columns.pop(role, None)
        shared = []
        for at in self.unread():
            for role, pattern in _ABOUT_A_VALUE.items():
                owners = self._owners(at, role, pattern, measures)
                if len(owners) > 1:
                    shared.append((at, role, owners))
                    break
                if owners and role not in owners[0].about:
                    owners[0].about[role] = self.include(at)
                    break
        for at, role, owners in shared:  # last, as `u_error` says more than `wind_error`
            for owner in owners:
                if role not in owner.about:
                    owner.about[role] = self.include(at)

    def _owners(
        self, at: int, role: str, pattern: str, measures: Mapping[int, Measure]
    ) -> list[Measure]:
        """The variables that a column tells of, if it has this role."""
        stem, every = self._stems[at], list(measures.values())
        of_wind = [measure for measure in every if "wind" in measure.variable]
        winds = [measure for measure in of_wind if measure.variable != names.DIRECTION]
        if not re.fullmatch(pattern, stem):
            parts = re.fullmatch(f"(.+?)(?:{pattern})|(?:{pattern})(.+)", stem)
            if not parts:
                return []
            name = parts[1] or parts[2]
            if owner := self._measure_named(name, measures):
                return [owner]
            return winds if name in ("wind", "winds", "uv") else []
        if self._stems.count(stem) > 1:
            before = [measure for place, measure in measures.items() if place < at] or every[:1]
            pair = [measures[place] for place in (at - 2, at - 1) if place in measures]
            is_pair = len(pair) == 2 and all("component" in measure.variable for measure in pair)
            return pair if is_pair else before[-1:]
        if role == "quality":  # it holds for its whole row
            return []
        levels = {str(measure.meaning.level) for measure in every if measure.meaning}
        if len(every) > 1 and len(levels) == 1 and len(of_wind) == len(every):
            return winds if len({wind.variable.startswith("10m") for wind in winds}) == 1 else []
        return every if len(every) == 1 else []

    def _measure_named(self, name: str, measures: Mapping[int, Measure]) -> Measure | None:
        meaning = names.find_meaning(name, self.variables)
        for at, measure in measures.items():
            titles = self.sheet.header[at], self.sheet.title(at)
            spellings = {*map(names.bare, titles), *(names.split_title(t)[0] for t in titles)}
            if name in spellings or str(meaning) == str(measure.meaning):
                return measure
        return None

    def _check(self) -> None:
        columns, header = self.columns, ", ".join(self.sheet.original.header)[:300]
        names.refuse_repeats(
            self.sheet.header, [at for name, at in columns.items() if name in names.COLUMN_NAMES]
        )
        if not self.measures:
            raise IncompleteError(
                "the table has no column for variable and value, nor one named for a variable",
                f"Its header is {header!r}. {_RENAME}, such as value, or t2m (°C). "
                + ". ".join(
                    ["The option constants gives one variable to all rows", *self.advice()]
                ),
            )
        lacking = [name for name in ("lat", "lon") if name not in columns]
        if not ({"time", "date"} & set(columns) or {"year", "month", "day"} <= set(columns)):
            lacking.insert(0, "time")
        if lacking:
            examples = {"time": "2021-01-31T12:00", "lat": "50.8", "lon": "4.35"}
            raise IncompleteError(
                f"the table has no column for {', '.join(lacking)}",
                f"Its header is {header!r}. {_RENAME}. The option constants gives one value to "
                f"all rows, like {' and '.join(f'{name}={examples[name]}' for name in lacking)}",
            )


def _kept(header: Sequence[str], options: ReadOptions) -> dict[str, int]:
    """The position of each column that `keep` names, also as `write_csv` titles it."""
    kept = {}
    for title in options.keep:
        found = [at for at, other in enumerate(header) if other == OWN + title]
        found = found or [at for at, other in enumerate(header) if other == title]
        if len(found) > 1:
            raise InputError(f"two columns are named {title!r}. Rename or remove one")
        if found:
            kept[title] = found[0]
    return kept


def _units(title: str) -> str:
    return names.split_title(title)[1]


def _with_calendar(header: Sequence[str]) -> list[str]:
    """The header, with full names for a run like `YYYY MM DD hh mm`, whose order tells them."""
    titles, stems = list(header), [names.split_title(title)[0] for title in header]
    for start in range(len(header)):
        run = []
        for (part, spellings), stem in zip(_CALENDAR.items(), stems[start:], strict=False):
            if stem not in spellings.split():
                break
            run.append(part)
        for at, part in enumerate(run if len(run) >= 3 else (), start):
            zone = names.bracketed(header[at])
            titles[at] = f"{part} ({zone})" if zone else part
    return titles
