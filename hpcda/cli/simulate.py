"""Simulate a small chaotic atmosphere, to train a model on or to use as a truth.

Writes temperature and winds at 250, 500 and 850 hPa, and surface pressure, every 12 hours on a
64 x 32 grid. Needs the extra `simulate`.
"""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out", type=Path, metavar="OUT.nc", help="the NetCDF file to write")
    parser.add_argument(
        "--days", type=int, required=True, metavar="N", help="days to write, two frames each"
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="S", help="chooses the weather (default: 0)"
    )
    parser.add_argument("--pack", action="store_true", help="store compressed 16-bit integers")


def main(arguments: argparse.Namespace) -> None:
    from hpcda.data.simulation import simulate

    path = simulate(arguments.out, days=arguments.days, seed=arguments.seed, pack=arguments.pack)
    print(f"Wrote {path}")
