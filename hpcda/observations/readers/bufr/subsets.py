"""The wanted values of each subset of a message. A subset is one platform's report."""

import re
from collections.abc import Collection, Iterator, Sequence
from math import nan
from typing import Any, NamedTuple

import numpy as np

from hpcda.observations.readers.bufr.structure import ASSOCIATED, Field, Structure, Walk, bits
from hpcda.observations.readers.bufr.tables import Template
from hpcda.observations.readers.bufr_messages import Message, UnusableError

MIN_CONFIDENCE = 50  # per cent
MAX_VALUES = 20_000_000  # in a compressed message, where a few bytes can stand for very many

_CONFIDENCE = 33007
_SUSPECT = {33002: (1,), 33003: (2, 3)}
# The values of an associated field that reject its element, by its significance (code table 31021).
_REJECTING = {1: (1,), 2: (2, 3), 5: (1, 3, 4), 6: (3, 4), 7: range(MIN_CONFIDENCE), 8: (1,)}
_REJECTING[21] = (1,)  # "substituted or corrected", which profilers set on their bad winds
_MAX_KEPT_FIELDS, _MAX_KEPT_SHAPES = 300, 1000
_UNPRINTABLE = re.compile(rb"[^ -~]")


class Subset(NamedTuple):
    """The value of each field of a structure, which is NaN or "" if missing."""

    structure: Structure
    values: Sequence[Any]

    def reported(self) -> list[tuple[int, Any, int]]:
        """The descriptor, value and position of each element, in order."""
        fields, values = self.structure.fields, self.values
        return [(fields[index].code, values[index], index) for index in self.structure.reported]

    def marks(self, index: int) -> list[tuple[int, float, float]]:
        """The descriptor, value and meaning of each verdict on a field."""
        return [
            (code, self.values[verdict], nan if meaning is None else self.values[meaning])
            for code, verdict, meaning in self.structure.marks.get(index, ())
        ]

    def doubts(self, index: int) -> bool:
        """Whether the provider's checks reject a field."""
        for code, verdict, meaning in self.structure.marks.get(index, ()):
            value = self.values[verdict]
            if code == _CONFIDENCE:
                if value < MIN_CONFIDENCE:
                    return True
            elif code == ASSOCIATED:
                if meaning is not None and value in _REJECTING.get(self.values[meaning], ()):
                    return True
            elif value in _SUSPECT[code]:
                return True
        return False


class Decoder:
    """Reads the messages of one template. Subsets of the same shape share one walk over it."""

    def __init__(self, template: Template, wanted: Collection[int]) -> None:
        self.template, self._wanted = template, wanted
        # By the choices read so far: where the next one is, or the structure if there is no other.
        self._shapes: dict[tuple[int, ...], tuple[int, int] | Structure] = {}

    def subsets(self, message: Message) -> Iterator[Subset]:
        data, count = message.data, message.subsets
        if message.compressed and count:
            structure = Walk(self.template, self._wanted, data, 0, count).structure
            if count * len(structure.fields) > MAX_VALUES:
                raise UnusableError(f"over {MAX_VALUES:,} values")
            columns = [_column(data, field, count) for field in structure.fields]
            yield from (Subset(structure, values) for values in zip(*columns, strict=True))
            return
        start = 0
        for _ in range(count):
            structure = self._structure(data, start)
            values = [
                _value(field, bits(data, start + field.offset, field.element.width))
                for field in structure.fields
            ]
            yield Subset(structure, values)
            start += structure.length

    def _structure(self, data: bytes, start: int) -> Structure:
        chosen: tuple[int, ...] = ()
        while isinstance(known := self._shapes.get(chosen), tuple):
            chosen += (bits(data, start + known[0], known[1]),)
        if known and start + known.length <= 8 * len(data):
            return known
        structure = Walk(self.template, self._wanted, data, start, 0).structure
        if len(structure.fields) + len(structure.choices) <= _MAX_KEPT_FIELDS:
            if len(self._shapes) > _MAX_KEPT_SHAPES:
                self._shapes.clear()
            chosen = ()
            for offset, width in structure.choices:
                self._shapes[chosen] = offset, width
                chosen += (bits(data, start + offset, width),)
            self._shapes[chosen] = structure
        return structure


def _value(field: Field, raw: int) -> Any:
    width, scale, reference, is_text, _ = field.element
    if is_text:
        return _UNPRINTABLE.sub(b"", raw.to_bytes(width + 7 >> 3)).decode().strip()
    if raw + 1 >> width and field.code != ASSOCIATED:
        return nan
    return (raw + reference) / 10**scale if scale > 0 else (raw + reference) * 10.0**-scale


def _column(data: bytes, field: Field, count: int) -> list[Any]:
    """A field of compressed subsets: their least value, then each one's increment or text."""
    width = field.element.width
    least, step = bits(data, field.offset, width), bits(data, field.offset + width, 6)
    start = field.offset + width + 6
    if not step:
        return [_value(field, least)] * count
    if field.element.is_text:
        field = field._replace(element=field.element._replace(width=8 * step))
        return [_value(field, bits(data, start + 8 * step * n, 8 * step)) for n in range(count)]
    span = np.frombuffer(data[start >> 3 : start + step * count + 7 >> 3], np.uint8)
    digits = np.unpackbits(span)[start & 7 :][: step * count].reshape(count, step)
    increments = (digits @ (1 << np.arange(step - 1, -1, -1))).tolist()
    values = {
        increment: _value(field, (1 << width) - 1 if increment + 1 >> step else least + increment)
        for increment in set(increments)
    }
    return [values[increment] for increment in increments]
