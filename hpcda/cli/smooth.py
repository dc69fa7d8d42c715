"""Estimate each cycle of a campaign from the observations of the next LAG cycles too.

It writes DIR/smoothed.zarr, laid out as analysis.zarr, and needs no GPU. `hpcda report DIR` then
scores it beside the filter.

hpcda smooth runs/demo --lag 3
"""

import argparse
from pathlib import Path

import hpcda


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the campaign's folder")
    parser.add_argument("--lag", type=int, default=3, help="later cycles to use (default: 3)")
    parser.add_argument(
        "--trace",
        action="store_true",
        help="only trace ancestors, the baseline, into DIR/traced.zarr",
    )


def main(arguments: argparse.Namespace) -> None:
    hpcda.smooth(arguments.folder, arguments.lag, trace=arguments.trace)
