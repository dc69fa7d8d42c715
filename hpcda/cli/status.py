"""Show a campaign's state, cycles done, N_eff, time left and Slurm job; or a sweep's runs.

hpcda status runs/demo
"""

import argparse
from pathlib import Path

import hpcda


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a campaign's or sweep's folder")


def main(arguments: argparse.Namespace) -> None:
    print(hpcda.status(arguments.folder))
