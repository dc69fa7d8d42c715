"""What a message's descriptors stand for, from the tables that ecCodes or the file keeps.

A descriptor is written as the number FXXYYY: 12101 is air temperature, 307080 a whole SYNOP.
"""

import os
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from hpcda.errors import InputError
from hpcda.observations.readers.bufr_messages import DAMAGED, Tables, UnusableError, codes
from hpcda.observations.readers.ncep_bufr import REPEATERS, OwnTables

NO_OWN_TABLES = "the tables that begin one of NCEP's files are missing or damaged"

_FACTORS = (31000, 31001, 31002)


class Element(NamedTuple):
    """An entry of table B. A value is (its bits + reference) / 10^scale."""

    width: int
    scale: int = 0
    reference: int = 0
    is_text: bool = False
    is_code: bool = False


class Loop(NamedTuple):
    """Descriptors that are repeated, `times` times or as often as the element `factor` says."""

    times: int
    factor: int
    body: list["int | Loop"]


class Template(NamedTuple):
    """Elements, operators and loops in order, and table B for those elements."""

    steps: list[int | Loop]
    elements: dict[int, Element]


def template(tables: Tables, descriptors: bytes) -> Template:
    if not find_spec("eccodes"):
        raise InputError("BUFR needs an extra. Install it with: pip install 'hpcda[bufr]'")
    import eccodes

    def sequence(code: int) -> list[int]:
        eccodes.codes_set_string(handle, "sequences", str(code))
        return list(eccodes.codes_get_long_array(handle, "sequences").tolist())

    try:
        with _quietly(), _blank_message(tables, [1001]) as handle:
            steps = _steps(codes(descriptors), sequence)
        used = sorted(set(_elements(steps)))
        with _quietly(), _blank_message(tables, used or [1001]) as handle:
            widths, scales, references = (
                eccodes.codes_get_long_array(handle, f"expandedOriginal{key}").tolist()
                for key in ("Widths", "Scales", "References")
            )
            units = [unit.upper() for unit in eccodes.codes_get_array(handle, "expandedUnits")]
    except eccodes.CodesInternalError:
        raise UnusableError(
            f"ecCodes lacks its tables: version {tables.version}, "
            f"local version {tables.local_version} of centre {tables.centre}"
        ) from None
    except RecursionError:
        raise UnusableError(DAMAGED) from None
    elements = {
        code: Element(width, scale, reference, "CCITT" in unit, "TABLE" in unit)
        for code, width, scale, reference, unit in zip(
            used, widths, scales, references, units, strict=bool(used)
        )
    }
    return Template(steps, elements)


def own_template(own: OwnTables, descriptors: bytes) -> Template:
    """The same from the tables that begin one of NCEP's files."""

    def spelled_out(members: list[int]) -> list[int]:
        parts = (own.sequences[code][:2] if code in REPEATERS else [code] for code in members)
        return [code for part in parts for code in part]

    elements = {
        code: Element(
            width, scale, reference, name in own.texts, units.startswith(("CODE", "FLAG"))
        )
        for code, (name, units, scale, reference, width) in own.elements.items()
    }
    try:
        steps = _steps(codes(descriptors), lambda code: spelled_out(own.sequences[code]))
        return Template(steps, {code: elements[code] for code in _elements(steps)})
    except (KeyError, RecursionError):
        raise UnusableError(NO_OWN_TABLES) from None


def in_order(steps: list[int | Loop]) -> Iterator[int]:
    """The elements and operators, with those of a loop once."""
    for step in steps:
        yield from in_order(step.body) if isinstance(step, Loop) else [step]


def _steps(descriptors: list[int], sequence: Callable[[int], list[int]]) -> list[int | Loop]:
    steps: list[int | Loop] = []
    position = 0
    while position < len(descriptors):
        code, position = descriptors[position], position + 1
        if code >= 300_000:
            steps += _steps(sequence(code), sequence)
        elif code // 100_000 == 1:
            span, times = divmod(code % 100_000, 1000)
            start = position + (not times)
            if start + span > len(descriptors):
                raise UnusableError(DAMAGED)
            factor = 0 if times else descriptors[position]
            if not times and factor not in _FACTORS:
                raise UnusableError(f"BUFR's replication by {factor:06} is not read")
            position = start + span
            steps.append(Loop(times, factor, _steps(descriptors[start:position], sequence)))
        else:
            steps.append(code)
    return steps


def _elements(steps: list[int | Loop]) -> Iterator[int]:
    """The elements that need a table. Operator 206YYY gives the width of the one after it."""
    sized = False
    for step in steps:
        if isinstance(step, Loop):
            yield from filter(None, [step.factor, *_elements(step.body)])
        elif step < 100_000 and not sized:
            yield step
        sized = isinstance(step, int) and step // 1000 == 206


@contextmanager
def _quietly() -> Iterator[None]:
    """ecCodes prints several lines for each table that it lacks. Those messages are counted."""
    import eccodes

    with Path(os.devnull).open("w") as nowhere:
        eccodes.codes_context_set_logging(nowhere)
        try:
            yield
        finally:
            eccodes.codes_context_set_logging(sys.__stderr__)


@contextmanager
def _blank_message(tables: Tables, elements: list[int]) -> Iterator[Any]:
    """A message with no data. ecCodes shows its tables only through a message that names them."""
    import eccodes

    sections = [
        struct.pack(">BHH5xBBHBB3x", *tables, 2000, 1, 1),
        b"\0\0\1\x80" + b"".join(bytes(divmod(code, 1000)) for code in elements),
        b"\0",
    ]
    body = b"".join((len(section) + 3).to_bytes(3) + section for section in sections) + b"7777"
    handle = eccodes.codes_new_from_message(b"BUFR" + (len(body) + 8).to_bytes(3) + b"\4" + body)
    try:
        yield handle
    finally:
        eccodes.codes_release(handle)
