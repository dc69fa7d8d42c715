"""Bring a campaign up to the newest complete cycle of the real weather, or begin one.

It fetches the new observations, runs their cycles, and updates the report and a forecast. It is
made for cron and scrontab: it may be run at any time, killed at any time, and run twice at once.

hpcda catch-up today
hpcda catch-up today --set catch_up.keep_cycles=20
hpcda catch-up my.toml --only fetch     # on a login node; then --only run on the GPUs
"""

import argparse

import hpcda
from hpcda.cli.options import add_config, add_out
from hpcda.cluster.signals import listening


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_out(parser)
    add = parser.add_argument
    add("--until", metavar="DATE", help="go no further than this date, in UTC (default: now)")
    add("--only", choices=("fetch", "run"), help="fetch needs no GPU, and run no internet")
    add("--server", metavar="URL", help="a mirror of the providers (default: $HPCDA_SERVER)")


def main(arguments: argparse.Namespace) -> None:
    with listening():
        from hpcda.config.loading import parse_overrides

        hpcda.catch_up(
            arguments.config,
            arguments.out,
            parse_overrides(arguments.set),
            until=arguments.until,
            only=arguments.only,
            server=arguments.server,
        )
