"""DeepMind's official files, kept in the cache under their names in the bucket."""

import sys
import zipfile
from pathlib import Path
from urllib.parse import quote

import numpy as np

from hpcda.data.licence import OFFICIAL_TERMS, is_former_terms
from hpcda.downloads.transfer import save, server_address
from hpcda.errors import InputError, RunError, suggest
from hpcda.locations import CHECKPOINTS, STATISTICS, TRAJECTORY, WEATHERNEXT2_MINI, cache_folder

BUCKET = "dm_graphcast"

_STATISTICS = [
    f"{STATISTICS}/{kind}_by_level.nc" for kind in ("mean", "stddev", "diffs_stddev", "min")
]
OBJECTS = {name: (checkpoint, *_STATISTICS) for name, checkpoint in CHECKPOINTS.items()}
OBJECTS["paper"] += (TRAJECTORY,)
OBJECTS |= dict.fromkeys(["paper-blocks", "paper-stations"], OBJECTS["paper"])
OBJECTS["weathernext2-mini"] = WEATHERNEXT2_MINI

_WEATHERNEXT2_TERMS = (
    "CC BY 4.0 (https://creativecommons.org/licenses/by/4.0/). Source: "
    "https://github.com/google-deepmind/weathernext#license"
)
_HRES_CREDIT = "The data are ECMWF's (www.ecmwf.int), as modified by Google, under CC BY 4.0."


def download(*names: str, server: str | None = None) -> list[Path]:
    """Bring official files into the cache, show the weights' licence, and return their paths.

    A name is one of `OBJECTS`, by default `paper`. Files that are there already need no network.
    `mini` also brings its preset's trajectory, but returns only the model's files.
    """
    for name in names:
        if name not in OBJECTS:
            raise InputError(f"There is no download called {name!r}. {suggest(name, OBJECTS)}")
    address, cache = server_address(server), cache_folder()
    paths = {key: cache / key for name in names or ("paper",) for key in OBJECTS[name]}
    had_all = all(path.exists() for path in paths.values())
    for key in paths:
        _fetch(address, key)
    if "mini" in names and TRAJECTORY not in paths:
        try:
            _fetch(address, TRAJECTORY)
        except RunError as error:
            if not had_all:  # otherwise this may be a program that only asks where the model is
                raise
            print(f"{error}\nThe model is here, but `hpcda run mini` needs that.", file=sys.stderr)
    print(f"The cache is {cache}")
    return list(paths.values())


def _fetch(address: str, key: str) -> None:
    path = cache_folder() / key
    print(f"{'Already here:' if path.exists() else 'Downloading'} cache:{key}", flush=True)
    if not path.exists():
        save(f"{address}/{BUCKET}/{quote(key)}", path)
    if path.suffix == ".npz":
        terms = _WEATHERNEXT2_TERMS if key in WEATHERNEXT2_MINI else OFFICIAL_TERMS
        print(f"The weights' licence: {_licence(path, terms)}", flush=True)
    elif key in WEATHERNEXT2_MINI:
        print(_HRES_CREDIT, flush=True)


def _licence(checkpoint: Path, terms: str) -> str:
    try:
        with zipfile.ZipFile(checkpoint), np.load(checkpoint, allow_pickle=False) as archive:
            own = str(archive["license"]).strip()
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{checkpoint} is not a whole checkpoint ({error}). Delete it, and download it again."
        ) from error
    outdated = not own or (terms == OFFICIAL_TERMS and is_former_terms(own))
    return terms + ("" if outdated else f"\nThe checkpoint itself says: {own}")
