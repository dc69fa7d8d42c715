"""BUFR messages, and the elements of each of their subsets in order."""

import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcda.errors import InputError

# The mark, three bytes of length, and the edition. Bulletin headings may come before it.
START = re.compile(rb"BUFR...[\x02-\x04]", re.DOTALL)
TEXT_ELEMENTS = ("shipOrMobileLandStationIdentifier", "shortStationName", "stationOrSiteName")
MIN_CONFIDENCE = 50  # per cent

_BLOCK = 1 << 16
_CONFIDENCE = "->percentConfidence"


class Element(NamedTuple):
    """One value, which is NaN or "" if missing, and whether its provider doubts it."""

    name: str
    value: Any
    doubted: bool


def split_messages(file: Any) -> Iterator[bytes]:
    """Each message in a stream, without whatever lies between them."""
    buffer, number = b"", 0
    while True:
        if not (start := START.search(buffer)):
            if not (more := file.read(_BLOCK)):
                return
            buffer = buffer[-7:] + more
            continue
        number += 1
        length = int.from_bytes(start[0][4:7])
        buffer = buffer[start.start() :]
        buffer += file.read(max(0, length - len(buffer)))
        message, buffer = buffer[:length], buffer[length:]
        if len(message) < length or not message.endswith(b"7777"):
            raise InputError(f"BUFR message {number} is damaged or cut short. Fetch the file again")
        yield message


def subsets(handle: Any, wanted: Collection[str]) -> list[list[Element]]:
    """The wanted elements of each subset, which is one station's report."""
    import eccodes

    eccodes.codes_set(handle, "skipExtraKeyAttributes", 1)
    eccodes.codes_set(handle, "unpack", 1)
    keys = _keys(handle)
    rated = {key.removesuffix(_CONFIDENCE) for key in keys if key.endswith(_CONFIDENCE)}
    named = [(key, key.rpartition("#")[2]) for key in keys]
    named = [(key, name) for key, name in named if name in wanted or name == "subsetNumber"]
    if eccodes.codes_get_long(handle, "compressedData"):
        return _compressed(handle, named, rated)

    # One call for all values of a name is far quicker than a call for each.
    numeric = {name for _, name in named} - {"subsetNumber", *TEXT_ELEMENTS}
    values = {name: iter(_numbers(handle, name)) for name in numeric}
    found: list[list[Element]] = []
    for key, name in named:
        if name == "subsetNumber":
            found.append([])
        elif name in TEXT_ELEMENTS:
            found[-1].append(Element(name, _text(eccodes.codes_get_string(handle, key)), False))
        else:
            value = next(values[name])
            doubted = (
                key in rated
                and value == value
                and 0 <= eccodes.codes_get_double(handle, key + _CONFIDENCE) < MIN_CONFIDENCE
            )
            found[-1].append(Element(name, value, doubted))
    return found


def _compressed(handle: Any, named: list[tuple[str, str]], rated: set[str]) -> list[list[Element]]:
    """Here all subsets have the same keys, and each key has one value for all or one for each."""
    import eccodes

    count = eccodes.codes_get_long(handle, "numberOfSubsets")
    columns = []
    for key, name in named:
        if name == "subsetNumber":
            continue
        if name in TEXT_ELEMENTS:
            values: list[Any] = [*map(_text, eccodes.codes_get_string_array(handle, key))]
        else:
            values = _numbers(handle, key)
        ratings = _numbers(handle, key + _CONFIDENCE) if key in rated else [100.0]
        pairs = zip(np.resize(values, count).tolist(), np.resize(ratings, count), strict=True)
        columns.append([Element(name, value, rating < MIN_CONFIDENCE) for value, rating in pairs])
    return [list(subset) for subset in zip(*columns, strict=True)]


def _keys(handle: Any) -> list[str]:
    import eccodes

    keys, iterator = [], eccodes.codes_bufr_keys_iterator_new(handle)
    try:
        while eccodes.codes_bufr_keys_iterator_next(iterator):
            keys.append(eccodes.codes_bufr_keys_iterator_get_name(iterator))
    finally:
        eccodes.codes_bufr_keys_iterator_delete(iterator)
    return keys[keys.index("unexpandedDescriptors") + 1 :]


def _numbers(handle: Any, key: str) -> list[float]:
    import eccodes

    missing = (eccodes.CODES_MISSING_DOUBLE, eccodes.CODES_MISSING_LONG)
    numbers = eccodes.codes_get_double_array(handle, key).tolist()
    return [np.nan if number in missing else number for number in numbers]


def _text(text: str) -> str:
    return re.sub("[^ -~]", "", text).strip()
