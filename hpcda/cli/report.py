"""Score a campaign's last complete cycle: print the table, and write DIR/summary.json.

hpcda report runs/demo
"""

import argparse
from pathlib import Path

import hpcda


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the campaign's folder")


def main(arguments: argparse.Namespace) -> None:
    hpcda.report(arguments.folder)
