"""Get DeepMind's official files into the cache, or a campaign's data for dates of your choice.

A download that was cut short goes on when you run the same command.

hpcda download                  all that `hpcda run paper` needs
hpcda download mini             all that `hpcda run mini` needs
hpcda download 1p0deg           an official model, with its statistics
hpcda download era5 --start 2021-07-14T00:00 --cycles 10 --out july.nc
hpcda download observations --start 2021-07-14T00:00 --cycles 10 [--satellites all]
hpcda download ifs              a start from ECMWF's newest analysis
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hpcda
from hpcda.errors import InputError


@dataclass(frozen=True)
class _Kind:
    """A download by date. `hpcda.download_<name>` takes its options, and returns a path."""

    summary: str
    needed: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    names_its_files: bool = False

    def usage(self, name: str) -> str:
        words = {key: f"{_flag(key)} {option['metavar']}" for key, option in _OPTIONS.items()}
        needed, optional = (words[key] for key in self.needed), map(words.get, self.optional)
        return " ".join(["hpcda download", name, *needed, *(f"[{word}]" for word in optional)])


_KINDS = {
    "era5": _Kind(
        "a start and a reference from the ERA5 reanalysis",
        needed=("start", "cycles", "out"),
        optional=("degrees", "source"),
    ),
    "ifs": _Kind(
        "the same from ECMWF's analyses, by default the newest",
        optional=("start", "cycles", "out", "degrees"),
        names_its_files=True,
    ),
    "gfs": _Kind(
        "the same from NOAA's analyses, by default the newest",
        optional=("start", "cycles", "out", "degrees"),
        names_its_files=True,
    ),
    "observations": _Kind(
        "real reports of stations, ships, sondes, aircraft and satellites, from NOAA",
        needed=("start", "cycles"),
        optional=("out", "source", "satellites", "window_hours"),
        names_its_files=True,
    ),
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "start": {"metavar": "DATE", "help": "the campaign's start, in UTC"},
    "cycles": {"metavar": "N", "type": int, "help": "cycles of 12 hours after the start"},
    "out": {"metavar": "PATH", "type": Path, "help": "where to write; states go in a NetCDF file"},
    "degrees": {"metavar": "D", "type": float, "help": "the grid's spacing (default: 1)"},
    "source": {
        "metavar": "NAME",
        "help": "for era5: weatherbench2, arco or a store's URL; for observations: nnja or ncep "
        "(default: one with the dates)",
    },
    "satellites": {
        "metavar": "NAMES",
        "help": "all, or some of amsua,atms,mhs,occultation (default: none)",
    },
    "window_hours": {
        "metavar": "H",
        "type": float,
        "help": "the config's observations.window_hours, up to 3, which needs half the files "
        "(default: all 12 hours before each cycle)",
    },
}


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="paper (the default), paper-blocks, paper-stations, mini, 1p0deg, 0p25deg, "
        "operational, weathernext2-mini; "
        f"or, on its own, a download by date: {', '.join(_KINDS)}",
    )
    parser.add_argument(
        "--server",
        metavar="URL",
        help="a mirror (default: $HPCDA_SERVER, or else the providers themselves)",
    )
    kinds = [f"{name}: {kind.summary}\n  {kind.usage(name)}" for name, kind in _KINDS.items()]
    by_date = parser.add_argument_group("downloads by date", "\n".join(kinds))
    for key, option in _OPTIONS.items():
        by_date.add_argument(_flag(key), dest=key, **option)


def main(arguments: argparse.Namespace) -> None:
    given = {key: value for key in _OPTIONS if (value := getattr(arguments, key)) is not None}
    name = next((name for name in arguments.names if name in _KINDS), None)
    if name is None and given:
        raise InputError(
            f"{_flag(next(iter(given)))} is for a download by date. Name one on its own: "
            f"hpcda download {' | '.join(_KINDS)}"
        )
    if name is None:
        hpcda.download(*arguments.names, server=arguments.server)
        return
    kind = _KINDS[name]
    if arguments.names != [name]:
        raise InputError(f"Download {name} on its own: {kind.usage(name)}")
    if missing := [_flag(key) for key in kind.needed if key not in given]:
        raise InputError(f"`hpcda download {name}` needs {', '.join(missing)}.")
    if extra := [_flag(key) for key in given if key not in kind.needed + kind.optional]:
        raise InputError(f"{name} takes no {', '.join(extra)}. Use: {kind.usage(name)}")
    path = getattr(hpcda, f"download_{name}")(**given, server=arguments.server)
    if not kind.names_its_files:
        print(f"Wrote {path}")
