"""Check every input of a campaign as a run would, and estimate what the run needs.

It makes no campaign folder, and needs neither MPI nor a GPU.

hpcda check demo
hpcda check paper --set slurm.nodes=4 --set slurm.gpus_per_node=4 --gpu A100
"""

import argparse

import hpcda
from hpcda.campaign.estimate.gpu.hardware import GPUS
from hpcda.cli.options import add_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--gpu",
        metavar="NAME",
        help="compile for this GPU, which needs the cuda extra, and exit with 1 unless the "
        f"campaign fits: {', '.join(GPUS)}, or with less memory like A100:12GB",
    )


def main(arguments: argparse.Namespace) -> int:
    from hpcda.config.loading import parse_overrides

    needs = hpcda.check(arguments.config, parse_overrides(arguments.set), arguments.gpu)
    return int(needs.fits is False)
