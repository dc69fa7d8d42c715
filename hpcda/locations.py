"""Where the files that a config names are."""

import os
from pathlib import Path

from hpcda.errors import InputError

_PACKAGE = Path(__file__).parent


def cache_folder() -> Path:
    """`$HPCDA_CACHE`, or else `hpcda` in the user's cache."""
    if chosen := os.environ.get("HPCDA_CACHE"):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hpcda"


def anchor(name: str, folder: Path) -> str:
    """A name that means the same file from any working directory."""
    if name.startswith(("builtin:", "cache:")):
        return name
    return str((folder / os.path.expanduser(name)).absolute())  # noqa: PTH111 (Path's raises)


def locate(name: str) -> Path:
    """The file itself. `builtin:` starts in the installed package, and `cache:` in the cache."""
    prefix, colon, rest = name.partition(":")
    if not colon or prefix not in ("builtin", "cache"):
        return Path(name)
    path = (_PACKAGE if prefix == "builtin" else cache_folder()) / rest
    if prefix == "cache" and not path.exists() and not set(rest) & set("*?["):
        raise InputError(
            f"{path} does not exist. Run `hpcda download` on a node with internet access (its "
            "--help names the models), or set HPCDA_CACHE to the folder that has the files."
        )
    return path
