"""DART's observation sequences (obs_seq), as text or binary, through pyDARTdiags."""

import re
import shutil
import struct
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpcda.data.units import GRAVITY
from hpcda.errors import InputError
from hpcda.observations.readers.dart_types import DART_TYPES
from hpcda.observations.readers.reports import ALOFT, AT_SURFACE, as_reports
from hpcda.observations.readers.sources import Source

SIGNATURE = re.compile(
    rb"(\x0c\0\0\0|\0\0\0\x0c|(\xef\xbb\xbf)?\s*)(obs_sequence[\s\0]|num_copies:)"
)
WORST_QC = 3  # DART's own default for input_qc_threshold
MAX_BINARY_BYTES = 500_000_000  # such a file is read whole
PIECE_LINES = 500_000

_MISSING = -888888
_EPOCH = np.datetime64("1601-01-01", "s")
_SURFACE, _PRESSURE, _HEIGHT = "surface (m)", "pressure (Pa)", "height (m)"
_TIME_AND_VARIANCE = re.compile(r"\d+\s+\d+\n[-+.\deE]+")
_AS_TEXT = "Save it as text, with DART's obs_sequence_tool and write_binary_obs_sequence = .false"


def read(source: Source) -> Iterator[pd.DataFrame]:
    if not find_spec("pydartdiags"):
        raise InputError(
            "DART's obs_seq needs an extra. Install it with: pip install 'hpcda[dart]'"
        )
    if source.head.startswith(b"\0"):
        raise InputError(f"it is DART's obs_seq in big-endian binary. {_AS_TEXT}")
    if b"obs_sequence" not in source.head:
        raise InputError("it is DART's oldest obs_seq, which names no types. Give a newer one")
    # pyDARTdiags takes only a path, and holds all that is there in memory.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "obs_seq"
        if source.head.startswith(b"\x0c\0"):
            yield _read_binary(source, path)
        else:
            for text in _shorter_sequences(source):
                path.write_text(text, "ascii", "replace")
                yield _reports(_parse(path, "Save or fetch it again"), source)


def _read_binary(source: Source, path: Path) -> pd.DataFrame:
    with source.open() as file:
        if file.seek(0, 2) > MAX_BINARY_BYTES:
            limit = f"{MAX_BINARY_BYTES / 1e6:g} MB"
            raise InputError(f"it is DART's obs_seq in binary, of over {limit}. {_AS_TEXT}")
        file.seek(0)
        with path.open("wb") as copy:
            shutil.copyfileobj(file, copy)
    sequence = _parse(path, _AS_TEXT)
    stated = _stated_count(sequence._read_binary_header(path))
    source.leave_out(max(0, stated - len(sequence.df)), "observation", "damaged or cut short")
    return _reports(sequence, source)


def _shorter_sequences(source: Source) -> Iterator[str]:
    """The header with some whole observations, again and again."""
    lines = filter(None, map(str.strip, source.lines()))
    header = []
    for line in lines:
        header.append(line)
        if line.startswith("first:") or len(header) > PIECE_LINES:
            break
    lost = _stated_count(header)
    piece: list[str] = []
    for observation in _observations(lines):
        if "kind" in observation and _TIME_AND_VARIANCE.fullmatch("\n".join(observation[-2:])):
            piece += observation
            lost -= 1
        if len(piece) >= PIECE_LINES:
            yield "\n".join(header + piece)
            piece = []
    source.leave_out(max(0, lost), "observation", "damaged or cut short")
    if piece:
        yield "\n".join(header + piece)


def _observations(lines: Iterator[str]) -> Iterator[list[str]]:
    observation: list[str] = []
    for line in lines:
        if line.startswith("OBS"):
            yield observation
            observation = []
        elif line.startswith("loc") and not "loc3d".startswith(line):
            raise InputError(
                f"it is DART's obs_seq, but its places are {line[:20]}. "
                "Give one with latitudes and longitudes (loc3d)"
            )
        observation.append(line)
    yield observation


def _stated_count(header: list[str]) -> int:
    if not (stated := re.search(r"^num_obs:\s*(\d+)", "\n".join(header), re.MULTILINE)):
        raise InputError("it is DART's obs_seq, but its header is damaged. Save or fetch it again")
    return int(stated[1])


def _parse(path: Path, advice: str) -> Any:
    from pydartdiags.obs_sequence.obs_sequence import ObsSequence

    try:
        return ObsSequence(path)
    except (ValueError, LookupError, TypeError, OverflowError, NameError, struct.error) as error:
        raise InputError(
            f"it is DART's obs_seq, but pyDARTdiags cannot read it ({str(error)[:100]}). {advice}"
        ) from None


def _copies(sequence: Any) -> tuple[pd.Series, pd.Series | bool]:
    """The observed values and their provider's verdict, found by name as DART's filter does."""
    columns = {
        name.lower(): sequence.df.iloc[:, position]
        for position, name in reversed([*enumerate(sequence.copie_names, 1)])
    }
    copies = [name.lower() for name in sequence.non_qc_copie_names]
    if not (observed := [name for name in copies if "observation" in name]):
        found = ", ".join(copies[:3]).replace("_", " ") or "none"
        raise InputError(
            f"it is DART's obs_seq, but no copy in it is an observation (its copies: {found}). "
            "Give an obs_seq.out or obs_seq.final"
        )
    marks = [
        name
        for name in map(str.lower, sequence.qc_copie_names)
        if re.search("qc|quality_control", name) and not re.search("^dart_quality|initial", name)
    ]
    return columns[observed[0]], bool(marks) and columns[marks[0]].round() > WORST_QC


def _reports(sequence: Any, source: Source) -> pd.DataFrame:
    value, flagged = _copies(sequence)
    frame = sequence.df
    types = frame["type"].map(lambda name: name if isinstance(name, str) else "identity")
    variable = types.map(lambda name: DART_TYPES.get(name, ("", ""))[0])
    coordinate, vertical = frame["vert_unit"], frame["vertical"].replace(_MISSING, np.nan)
    variable = variable.mask(coordinate == _SURFACE, variable.replace(AT_SURFACE))
    at_surface = variable.isin([*ALOFT, "surface_pressure"])
    is_height = variable == "geopotential_height"
    factor = np.where(is_height, GRAVITY, 1)
    variance = frame["obs_err_var"]
    rows = pd.DataFrame(
        {
            "time": _EPOCH + (86400 * frame["days"] + frame["seconds"]).to_numpy("timedelta64[s]"),
            "lat": frame["latitude"].round(6),
            "lon": frame["longitude"].round(6),
            "variable": variable.mask(is_height, "geopotential"),
            "level": (vertical / 100).where(~at_surface & (coordinate == _PRESSURE)),
            "height_level": vertical.where(~at_surface & ~is_height & (coordinate == _HEIGHT)),
            "elevation": vertical.where(at_surface & coordinate.isin([_SURFACE, _HEIGHT])),
            "value": factor * value.replace(_MISSING, np.nan),
            "error": factor * np.sqrt(variance.where(variance > 0)),
            "kind": types.map(lambda name: DART_TYPES.get(name, ("", ""))[1]),
            "flagged": flagged,
        }
    )
    placed = rows[["level", "height_level"]].notna().any(axis=1)
    placed |= at_surface & ~coordinate.isin(["model level", "scale height"])
    reasons = pd.Series("", rows.index).mask(rows["value"].isna(), "with no value")
    reasons = reasons.mask(~placed, "with the vertical coordinate '" + coordinate + "'")
    reasons = reasons.mask(variable == "", "of type " + types)
    for reason, count in reasons[reasons != ""].value_counts().items():
        source.leave_out(count, "observation", str(reason))
    return as_reports(rows[reasons == ""])
