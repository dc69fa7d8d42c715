"""Settings as a Python program holds them, turned into what a TOML file can."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpcda.errors import InputError, naming
from hpcda.locations import cache_folder
from hpcda.observations.readers.sheets import save_frame

_TABLES = (".files", ".stations")  # the keys that name files of observations
_CODE = ("model.factory", "filter.method", ".function")


def plain(key: str, value: Any, frames: Path | None = None) -> Any:
    """A copy of this key's value. A data frame becomes a file in `frames`, or in the cache."""
    if isinstance(value, pd.DataFrame):
        return _from_frame(key, value, frames)
    if isinstance(value, Mapping):
        return {name: plain(f"{key}.{name}", item, frames) for name, item in value.items()}
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, list | tuple | range | np.ndarray | pd.Series | pd.Index):
        return [plain(key, item, frames) for item in value]
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[s]"))
    if isinstance(value, np.floating):
        return float(str(value))  # float32's 0.1 is 0.1
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return _name_of(key, value) if callable(value) and key.endswith(_CODE) else value


def _from_frame(key: str, frame: pd.DataFrame, folder: Path | None) -> Any:
    if ".options." in key:
        return {str(name): plain(key, frame[name].tolist()) for name in frame}
    if key.endswith(_TABLES):
        with naming(key):
            return str(save_frame(frame, folder or cache_folder() / "frames"))
    raise InputError(
        f"{key} is a data frame. Only observations.files, a network's stations and options take "
        "one. Give a plain value."
    )


def _name_of(key: str, function: Any) -> str:
    module, name = getattr(function, "__module__", ""), getattr(function, "__name__", "")
    if getattr(sys.modules.get(module), name, None) is not function:
        raise InputError(
            f"{key} is {function!r}, which has no name to import it by. Give a function or class "
            "from the top level of a module or notebook, or write file.py:name."
        )
    return f"{module}:{name}"
