"""Fit a small network of GenCast's architecture to a gridded series.

DIR gets checkpoint.npz and the four statistics files, in the official formats.
The same command goes on from where it stopped.
"""

import argparse
from pathlib import Path

from hpcda.models.gencast.trainer import TrainingOptions, train


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("series", type=Path, metavar="SERIES", help="a NetCDF file or Zarr store")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="the model's folder")
    for name, field in TrainingOptions.model_fields.items():
        flag, text = f"--{name.replace('_', '-')}", field.description
        if field.annotation is bool:
            parser.add_argument(flag, action="store_true", help=text)
        elif field.default == ():
            parser.add_argument(flag, nargs="+", metavar="NAME", help=text)
        else:
            default = "" if field.default in (None, "") else f" (default: {field.default})"
            parser.add_argument(flag, help=f"{text}{default}")


def main(arguments: argparse.Namespace) -> None:
    given = {name: getattr(arguments, name) for name in TrainingOptions.model_fields}
    options = {name: value for name, value in given.items() if value is not None}
    print(f"Wrote {train(arguments.series, arguments.out, **options)}")
