"""Print a preset as a commented TOML config, to start your own from.

hpcda init demo > my.toml
"""

import argparse

import hpcda
from hpcda.locations import PRESETS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("preset", metavar="PRESET", help=", ".join(PRESETS))


def main(arguments: argparse.Namespace) -> None:
    print(hpcda.preset(arguments.preset), end="")
