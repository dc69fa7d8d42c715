"""Show a campaign's state, cycles done, N_eff, time left and Slurm job.

hpcda status runs/demo
"""

import argparse
from pathlib import Path

import hpcda


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the campaign's folder")


def main(arguments: argparse.Namespace) -> None:
    print(hpcda.status(arguments.folder))
