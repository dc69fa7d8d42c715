"""Run a campaign for each seed and each combination of values, and compare them in one report.

The same command goes on with a sweep. One with more values, seeds or cycles extends it.

hpcda sweep lorenz96 --vary filter.particles=8,32 --vary filter.method=auxiliary,hybrid
hpcda sweep my.toml --vary 'filter.n_eff=[20,30],[60,70]' --seeds 5 --submit
hpcda sweep paper paper-blocks paper-stations --vary filter.method=auxiliary,hybrid --seeds 1
"""

import argparse
from contextlib import nullcontext
from pathlib import Path

import hpcda
from hpcda.cli.options import add_overrides
from hpcda.cluster.signals import listening
from hpcda.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "configs",
        nargs="+",
        metavar="CONFIG",
        help="a TOML file or a preset; with several, settings are compared within each",
    )
    add_overrides(parser)
    add(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=VALUE,VALUE…",
        help="a key and its values, of which the first is the baseline; may be repeated",
    )
    add("--seeds", type=int, default=3, metavar="N", help="how many, from `seed` up (default: 3)")
    add("--out", type=Path, metavar="DIR", help="its folder (default: runs/<config name>-sweep)")
    add("--submit", action="store_true", help="queue it as a Slurm array, as [slurm] says")
    add("--dry-run", action="store_true", help="only check, and print the runs or the batch script")


def main(arguments: argparse.Namespace) -> None:
    with nullcontext() if arguments.submit or arguments.dry_run else listening():
        from hpcda.config.loading import parse_overrides
        from hpcda.store.sweep import CONFIG_KEY
        from hpcda.studies.grid import parse_axes

        configs, axes = arguments.configs, parse_axes(arguments.vary)
        if CONFIG_KEY in axes:
            raise InputError(f"{CONFIG_KEY} is no key. List the configs: hpcda sweep A B --vary …")
        hpcda.sweep(
            configs[0],
            {CONFIG_KEY: configs} | axes if len(configs) > 1 else axes,
            arguments.out,
            parse_overrides(arguments.set),
            seeds=arguments.seeds,
            slurm=arguments.submit,
            dry_run=arguments.dry_run,
        )
