"""Where the files that a config names are."""

import os
from pathlib import Path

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
    if colon and prefix in ("builtin", "cache"):
        return (_PACKAGE if prefix == "builtin" else cache_folder()) / rest
    return Path(name)
