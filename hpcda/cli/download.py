"""Get GenCast's official files into the cache, or cut a campaign's frames from ERA5.

A download that was cut short goes on when you run the same command.

hpcda download                  all that `hpcda run paper` needs
hpcda download mini 0p25deg     other official models, with their statistics
hpcda download era5 --start 2021-07-14T00:00 --cycles 10 --out july.nc
"""

import argparse
from pathlib import Path

import hpcda
from hpcda.errors import InputError

_NEEDED = ("start", "cycles", "out")
_ERA5_OPTIONS = (*_NEEDED, "degrees", "source")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="paper (the default), 1p0deg, mini, 0p25deg, operational; or era5",
    )
    parser.add_argument(
        "--server",
        metavar="URL",
        help="a mirror of the buckets (default: $HPCDA_SERVER, or Google)",
    )
    era5 = parser.add_argument_group("era5")
    era5.add_argument(
        "--start", metavar="DATE", help="the later of the two starting frames, in UTC"
    )
    era5.add_argument(
        "--cycles", type=int, metavar="N", help="frames after it; 0 for a start alone"
    )
    era5.add_argument("--out", type=Path, metavar="FILE.nc", help="the NetCDF file to write")
    era5.add_argument("--degrees", type=float, help="the grid's spacing (default: 1)")
    era5.add_argument(
        "--source",
        help="weatherbench2, arco or a store's URL (default: the first of the two with the dates)",
    )


def main(arguments: argparse.Namespace) -> None:
    given = {key: value for key in _ERA5_OPTIONS if (value := getattr(arguments, key)) is not None}
    if arguments.names == ["era5"]:
        if missing := [f"--{key}" for key in _NEEDED if key not in given]:
            raise InputError(f"`hpcda download era5` needs {', '.join(missing)}.")
        print(f"Wrote {hpcda.download_era5(**given, server=arguments.server)}")
    elif given or "era5" in arguments.names:
        raise InputError(
            "Download ERA5 on its own: hpcda download era5 --start DATE --cycles N --out FILE.nc"
        )
    else:
        hpcda.download(*arguments.names, server=arguments.server)
