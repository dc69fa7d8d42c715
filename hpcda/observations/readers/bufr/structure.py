"""Where the wanted values of a subset lie among its bits.

We unpack the bits ourselves because ecCodes makes a key for every value of every message, and so
takes about five times as long over a file with one report in each message, such as global SYNOP.
"""

from bisect import bisect_left
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from hpcda.observations.readers.bufr.increments import CLOCK, INCREMENTS, POSITION
from hpcda.observations.readers.bufr.tables import Element, Loop, Template
from hpcda.observations.readers.bufr_messages import DAMAGED, UnusableError

ASSOCIATED = 999_999  # stands for the bits that operator 204YYY puts before an element
MAX_ELEMENTS = 2_000_000  # in a subset

_SIGNIFICANCE, _PRESENT = 31021, 31031
_BIT, _WIDEST_NUMBER = Element(1), 64
_APPLICATIONS = (1032, 1201)  # WMO's and ECMWF's element for which program gave a mark
_MARKS = (33002, 33003, 33007)
_QUALITY = 222_000
_BITMAPPED = (_QUALITY, 223_000, 224_000, 225_000, 232_000)
_MARKERS = (223_255, 224_255, 225_255, 232_255)  # substitutes, statistics and differences


class Field(NamedTuple):
    code: int
    offset: int
    element: Element


class Mark(NamedTuple):
    """A verdict on a value: its descriptor, and the fields that hold it and say what it means."""

    code: int
    verdict: int
    meaning: int | None


@dataclass
class Structure:
    """The fields of a subset. `reported` are the positions of those that are not about others."""

    fields: list[Field] = field(default_factory=list)
    reported: list[int] = field(default_factory=list)
    marks: dict[int, list[Mark]] = field(default_factory=dict)
    choices: list[tuple[int, int]] = field(default_factory=list)  # the bits that gave it this shape
    length: int = 0
    has_increments: bool = False

    @cached_property
    def may_move(self) -> bool:
        """Whether the subset gives more than one time or position."""
        named = [each.code for each in self.fields if each.code in CLOCK or each.code in POSITION]
        return self.has_increments or len(set(named)) < len(named)


def bits(data: bytes, start: int, width: int) -> int:
    stop = start + width
    return int.from_bytes(data[start >> 3 : stop + 7 >> 3]) >> (-stop & 7) & (1 << width) - 1


class Walk:
    """One pass over a template, from bit `start`. `packed` counts subsets compressed together."""

    def __init__(
        self, template: Template, wanted: Collection[int], data: bytes, start: int, packed: int
    ) -> None:
        self.structure = Structure()
        self._table, self._wanted = template.elements, wanted
        self._data, self._start, self._packed = data, start, packed
        self._changes: dict[int, int] = {}  # YYY of the operators in force, by their 2XX
        self._references: dict[int, int] = {}
        self._associated: list[int] = []
        self._significance: int | None = None
        self._application: int | None = None
        # Each element so far, with its field if it is wanted. A bitmap points back into these.
        self._seen: list[tuple[Element, int | None]] = []
        self._increments: dict[int, int] = {}  # the fields of those just read, by their class
        self._operator = self._end = 0
        self._bitmap: list[int] = []
        self._kept_bitmap: list[int] = []
        self._targets: Iterator[tuple[Element, int | None]] | None = None
        self._run(template.steps)

    def _run(self, steps: list[int | Loop]) -> None:
        for step in steps:
            if isinstance(step, Loop):
                self._repeat(step)
            elif step < 100_000:
                self._element(step)
            else:
                self._operate(step)

    def _repeat(self, loop: Loop) -> None:
        # WMO's rule: an increment just before a loop applies at the start of each of its turns.
        increments, self._increments = list(self._increments.values()), {}
        reported, times = self.structure.reported, loop.times
        for index in increments:
            del reported[bisect_left(reported, index)]
        if loop.factor:
            self._seen.append((self._table[loop.factor], None))
            times = self._choose(self._table[loop.factor].width)
        if loop.body == [_PRESENT] and not self._packed:
            self._bitmap += map(int, f"{self._choose(times):0{times}b}"[:times])
            self._seen += [(_BIT, None)] * times
            return
        for _ in range(times):
            before = self.structure.length
            reported += increments
            self._run(loop.body)
            self._increments = {}
            if len(self._seen) > MAX_ELEMENTS:
                raise UnusableError(f"a report of over {MAX_ELEMENTS:,} elements")
            if self.structure.length == before:
                break

    def _element(self, code: int) -> None:
        if width := self._changes.get(203):
            sign, size = divmod(self._choose(width), 1 << width - 1)
            self._references[code] = -size if sign else size
            return
        if code == _PRESENT:
            self._seen.append((_BIT, None))
            self._bitmap.append(self._choose(1))
            return
        associated = None
        if self._associated and code // 1000 != 31:
            associated = Field(ASSOCIATED, self.structure.length, Element(sum(self._associated)))
            self._skip(associated.element)
        element = self._changed(code) if self._changes or self._references else self._entry(code)
        if element.width > _WIDEST_NUMBER and code in self._wanted and not element.is_text:
            raise UnusableError(DAMAGED)
        here, index = Field(code, self.structure.length, element), None
        self._skip(element)
        if code == _SIGNIFICANCE:
            self._significance = self._add(here)
        elif self._operator:
            self._annotate(here)
        elif code in self._wanted:
            self.structure.reported.append(index := self._add(here))
            if associated and len(self._associated) == 1:
                self._mark(index, associated, self._significance)
        if code in INCREMENTS and index is not None:
            self._increments[code // 1000], self.structure.has_increments = index, True
        elif self._increments:
            self._increments = {}
        self._seen.append((element, index))

    def _entry(self, code: int) -> Element:
        if code not in self._table:
            raise UnusableError(DAMAGED)
        return self._table[code]

    def _changed(self, code: int) -> Element:
        if width := self._changes.pop(206, 0):
            known = self._table.get(code)
            return known if known and known.width == width else Element(width)
        element = self._entry(code)
        if element.is_text:
            return element._replace(width=8 * self._changes.get(208, 0) or element.width)
        if element.is_code:
            return element
        digits = self._changes.get(207, 0)
        return Element(
            element.width + self._changes.get(201, 128) - 128 + (10 * digits + 2) // 3,
            element.scale + self._changes.get(202, 128) - 128 + digits,
            self._references.get(code, element.reference) * 10**digits,
        )

    def _annotate(self, here: Field) -> None:
        """What follows a bitmap is about earlier values, and is never a report itself."""
        if here.code in _APPLICATIONS:
            self._application = self._add(here)
        elif self._operator == _QUALITY and here.code // 1000 == 33:
            _, index = self._target() or (None, None)
            if index is not None and here.code in _MARKS:
                self._mark(index, here, self._application)

    def _operate(self, code: int) -> None:
        operator, operand = divmod(code, 1000)
        if operator in (201, 202, 203, 206, 207, 208):
            self._changes.pop(operator, None)
            if code == 203_000:
                self._references = {}
            elif operand and code != 203_255:
                self._changes[operator] = operand
        elif operator == 204:
            self._associated = [*self._associated, operand] if operand else self._associated[:-1]
        elif operator == 205:
            self._skip(Element(8 * operand, is_text=True))
        elif code in _BITMAPPED:
            self._end = self._end or len(self._seen)
            self._operator, self._bitmap, self._targets, self._application = code, [], None, None
        elif code in _MARKERS:
            if not (target := self._target()):
                raise UnusableError(DAMAGED)
            self._skip(target[0]._replace(width=target[0].width + (code == 225_255)))
        elif code == 235_000:
            self._end = 0
        elif code == 236_000:
            self._end = self._end or len(self._seen)
            self._bitmap = self._kept_bitmap = []
        elif code == 237_000:
            self._bitmap = self._kept_bitmap
        elif code != 237_255:
            raise UnusableError(f"BUFR's operator {code} is not read")

    def _target(self) -> tuple[Element, int | None] | None:
        """The next element at which the bitmap has a zero."""
        if self._targets is None:
            covered = self._seen[max(0, self._end - len(self._bitmap)) : self._end]
            pairs = zip(covered, self._bitmap, strict=False)
            self._targets = (element for element, absent in pairs if not absent)
        return next(self._targets, None)

    def _add(self, here: Field) -> int:
        self.structure.fields.append(here)
        return len(self.structure.fields) - 1

    def _mark(self, index: int, verdict: Field, meaning: int | None) -> None:
        mark = Mark(verdict.code, self._add(verdict), meaning)
        self.structure.marks.setdefault(index, []).append(mark)

    def _choose(self, width: int) -> int:
        """Read a number on which the rest of the structure depends."""
        offset = self.structure.length
        self.structure.choices.append((offset, width))
        self._skip(Element(width))
        after = offset + width + 6
        if self._packed and bits(self._data, after, self.structure.length - after):
            raise UnusableError("compressed reports of different shapes")
        return bits(self._data, self._start + offset, width)

    def _skip(self, element: Element) -> None:
        length = self.structure.length + element.width
        if element.width >= 0 and self._packed:  # the least value, a width, and the increments
            length += 6 + self._packed * bits(self._data, length, 6) * (8 if element.is_text else 1)
        if element.width < 0 or self._start + length > 8 * len(self._data):
            raise UnusableError("its data do not fit its descriptors")
        self.structure.length = length
