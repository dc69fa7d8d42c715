"""What several commands share."""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

NEED_NO_GPU = ("check", "download", "init", "observations", "report", "status")


@contextmanager
def login_node(command: str, arguments: argparse.Namespace) -> Iterator[None]:
    """Keep a command that needs no GPU from starting CUDA, whatever JAX_PLATFORMS says."""
    flags = [getattr(arguments, flag, False) for flag in ("submit", "dry_run")]
    if command == "submit" or (command in ("sweep", "forecast") and any(flags)):
        with _only_cpus():  # no longer than this, or the job would inherit it
            import jax  # noqa: F401
        yield
    elif command in NEED_NO_GPU or getattr(arguments, "only", None) == "fetch":
        with _only_cpus():
            yield
    else:
        yield


@contextmanager
def _only_cpus() -> Iterator[None]:
    """JAX reads this variable once, when it is imported."""
    before = os.environ.get("JAX_PLATFORMS")
    os.environ["JAX_PLATFORMS"] = "cpu"
    try:
        yield
    finally:
        if before is None:
            del os.environ["JAX_PLATFORMS"]
        else:
            os.environ["JAX_PLATFORMS"] = before


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="CONFIG", help="a TOML file, or a preset such as demo, mini or today"
    )
    add_overrides(parser)


def add_overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key, such as filter.particles=32; may be repeated",
    )


def add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the campaign's folder (default: runs/<config name>)",
    )
