"""Users' own functions, named as `module:function` or `file.py:function`."""

import hashlib
import importlib
import inspect
import re
import sys
import traceback
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from hpcda.errors import InputError, suggest
from hpcda.locations import anchor, locate


def anchor_function(source: str, folder: Path) -> str | None:
    """A name that holds from any working directory, or None if `source` names no function."""
    place, _, name = source.rpartition(":")
    if name.isidentifier() and place.endswith(".py"):
        return f"{anchor(place, folder)}:{name}"
    return source if name.isidentifier() and re.fullmatch(r"\w+(\.\w+)*", place) else None


def require_function(source: object, folder: Path) -> str:
    """As `anchor_function`, but it raises ValueError, as a validator does."""
    if isinstance(source, str) and (anchored := anchor_function(source, folder)):
        return anchored
    raise ValueError(f"{source!r} names no function. Write file.py:function or module:function")


def source_digest(source: str) -> str:
    """Of a file's text, so that an edited one is read anew. Empty for a module."""
    place = source.rpartition(":")[0]
    return hashlib.sha256(_read(place)).hexdigest() if place.endswith(".py") else ""


def source_file(source: str, digest: str) -> Path | None:
    """The file that the function is taken from, if its module has one."""
    name = getattr(_module(source.rpartition(":")[0], digest), "__file__", None)
    return Path(name) if name and Path(name).is_file() else None


def import_function(source: str, digest: str) -> Callable[..., Any]:
    place, _, name = source.rpartition(":")
    names = vars(_module(place, digest))
    if not callable(names.get(name)):
        known = [key for key, value in names.items() if callable(value)]
        fix = suggest(name, known) if known else "Define it there."
        raise InputError(f"{place} has no function {name!r}. {fix}")
    return names[name]


def installed(group: str) -> dict[str, str]:
    """By name, the `module:function` of each entry point in a group."""
    return {entry.name: f"{entry.module}:{entry.attr}" for entry in entry_points(group=group)}


def call_with_options(source: str, options: Mapping[str, Any], name: str, table: str) -> Any:
    """Its keywords are the `options`, from this `table`. Messages call the function by `name`."""
    function = import_function(source, source_digest(source))
    parameters = inspect.signature(function).parameters
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in sorted(options.keys() - parameters.keys()):
            fix = suggest(key, parameters) if parameters else "It takes none."
            raise InputError(f"{name} has no option {key!r}. {fix}")
    try:
        return function(**options)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{name} failed: {brief(error)}. Check {table}.") from error


def place_of(error: BaseException) -> str:
    """The last line of the user's file that a caught exception passed, as part of a sentence."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f", at line {own[-1].lineno} of {own[-1].filename}" if own else ""


def brief(error: BaseException) -> str:
    """An exception of a user's code, as part of a sentence."""
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    return f"{type(error).__name__}: {first_line}"


def _read(place: str) -> bytes:
    try:
        return locate(place).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {place}: {error.strerror}. Check the path.") from error


@cache
def _module(place: str, digest: str) -> ModuleType:
    try:
        if not digest:
            return importlib.import_module(place)
        module = sys.modules[f"hpcda_{digest}"] = ModuleType(f"hpcda_{digest}")
        module.__file__ = str(locate(place))
        exec(compile(_read(place), module.__file__, "exec"), vars(module))
        return module
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Cannot import {place}: {brief(error)}. Name an installed module, or a file.py "
            "that Python can import."
        ) from error
