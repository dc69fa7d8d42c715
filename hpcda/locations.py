"""Where the files that a config names are."""

import os
from pathlib import Path

from hpcda.errors import InputError

_PACKAGE = Path(__file__).parent
PRESETS = {path.stem: path for path in sorted(_PACKAGE.glob("config/presets/*.toml"))}

# The official files have their bucket's names in the cache.
CHECKPOINTS = {
    name: f"gencast/params/GenCast {model}.npz"
    for name, model in {
        "paper": "1p0deg <2019",
        "1p0deg": "1p0deg <2019",
        "mini": "1p0deg Mini <2019",
        "0p25deg": "0p25deg <2019",
        "operational": "0p25deg Operational <2022",
    }.items()
}
STATISTICS = "gencast/stats"
TRAJECTORY = "gencast/dataset/source-era5_date-2019-03-29_res-1.0_levels-13_steps-30.nc"
WEATHERNEXT2_MINI = (
    "weathernext2/params/WeatherNextCyclones_Mini_<2024.npz",
    "weathernext2/dataset/"
    "source-hres_forecast_init-2024-10-07 00:00:00_res-1.0_levels-13_steps-30.nc",
)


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
            f"{path} does not exist. {_how_to_get(rest)}, or set HPCDA_CACHE to the folder that "
            "has the files."
        )
    return path


def _how_to_get(key: str) -> str:
    """Of the downloads that bring it, the one whose checkpoint is here has the least to fetch."""
    if key in WEATHERNEXT2_MINI:
        return "Run `hpcda download weathernext2-mini` on a machine with internet access"
    names = [name for name, checkpoint in CHECKPOINTS.items() if checkpoint == key]
    names += {STATISTICS: list(CHECKPOINTS), TRAJECTORY: ["paper", "mini"]}.get(key.rstrip("/"), [])
    if not names:
        return "Check its name, get it with `hpcda download` (see its --help)"
    name = max(names, key=lambda name: (cache_folder() / CHECKPOINTS[name]).exists())
    alone = " (`1p0deg` leaves out the paper's ERA5)" * (name == "paper" and "1p0deg" in names)
    return f"Run `hpcda download {name}`{alone} on a machine with internet access"
