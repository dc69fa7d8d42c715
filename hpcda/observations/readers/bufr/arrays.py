"""The wanted numbers of whole messages as arrays, for data too plentiful to take one by one."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from hpcda.observations.readers.bufr.structure import Structure, Walk, bits
from hpcda.observations.readers.bufr.subsets import MAX_VALUES
from hpcda.observations.readers.bufr.tables import Element, Loop, Template
from hpcda.observations.readers.bufr_messages import DAMAGED, Message, UnusableError
from hpcda.observations.readers.ncep_bufr import MAX_WIDTH, bits_at

BEGINS = 0  # the code of an entry that stands before each subset

_MAX_PADDING = 64  # bits after the last subset


class Numbers(NamedTuple):
    """Descriptors and their values, NaN if missing, in the order of the subsets."""

    codes: np.ndarray
    values: np.ndarray


class _Part(NamedTuple):
    """Elements of a fixed width in all, and then perhaps a count and the parts that it repeats."""

    fields: np.ndarray  # as `_described` gives them
    width: int
    count_width: int = 0
    body: Sequence["_Part"] = ()


class ArrayDecoder:
    """Reads the messages of one template."""

    def __init__(self, template: Template, wanted: Collection[int]) -> None:
        self._template, self._wanted = template, wanted
        try:
            self._parts = _Plan(template, wanted).parts
        except UnusableError:  # each subset then needs a walk of its own
            self._parts = []

    def numbers(self, message: Message) -> Numbers:
        unpack = self._compressed if message.compressed else self._plain
        (code, _, width, scale, reference), packed = unpack(message)
        if width.max() > MAX_WIDTH:
            raise UnusableError(DAMAGED)
        values = (packed + reference) * 10.0 ** (-scale).clip(0) / 10.0 ** scale.clip(0)
        values[packed == (1 << width) - 1] = np.nan
        return Numbers(np.broadcast_to(code, values.shape).ravel(), values.ravel())

    def _compressed(self, message: Message) -> tuple[np.ndarray, np.ndarray]:
        """A field is its least value, the width of an increment, and one of those per subset."""
        count, data = message.subsets, np.frombuffer(message.data, np.uint8)
        structure = Walk(self._template, self._wanted, message.data, 0, count).structure
        _, offset, width, *_ = fields = np.vstack([_BEGINNING, _described(structure)]).T
        step = np.where(width, bits_at(data, offset + width, 6), 0)
        if step.max() > MAX_WIDTH or 8 * len(data) - structure.length > _MAX_PADDING:
            raise UnusableError(DAMAGED)
        if count * len(step) > MAX_VALUES:
            raise UnusableError(f"over {MAX_VALUES:,} values")
        packed = np.tile(bits_at(data, offset, width), (count, 1))
        varies = np.flatnonzero(step)
        offset, width, step = offset[varies], width[varies], step[varies]
        more = bits_at(data, offset + width + 6 + step * np.arange(count)[:, None], step)
        is_missing = more == (1 << step) - 1
        packed[:, varies] = np.where(is_missing, (1 << width) - 1, packed[:, varies] + more)
        return fields, packed

    def _plain(self, message: Message) -> tuple[np.ndarray, np.ndarray]:
        data, end = message.data, 8 * len(message.data)
        found: list[np.ndarray] = []
        starts: list[int] = []

        def walk(parts: Sequence[_Part], position: int) -> int:
            for fields, width, count_width, body in parts:
                if len(fields):
                    found.append(fields)
                    starts.append(position)
                position += width + count_width
                if position > end:
                    raise UnusableError(DAMAGED)
                count = count_width and bits(data, position - count_width, count_width)
                if len(body) == 1 and not len(body[0].fields):
                    position += count * body[0].width
                else:
                    for _ in range(count):
                        position = walk(body, position)
            return position

        position = 0
        for _ in range(message.subsets):
            parts = self._parts
            if not parts:
                structure = Walk(self._template, self._wanted, data, position, 0).structure
                parts = [_Part(_described(structure), structure.length)]
            position = walk([_Part(_BEGINNING, 0), *parts], position)
        if end - position > _MAX_PADDING:
            raise UnusableError(DAMAGED)
        _, offset, width, *_ = fields = np.concatenate(found).T
        first = offset + np.repeat(starts, list(map(len, found)))
        return fields, bits_at(np.frombuffer(data, np.uint8), first, width)


class _Plan(Walk):
    """A walk with no data, which leaves open how often each counted loop turns."""

    def __init__(self, template: Template, wanted: Collection[int]) -> None:
        self.parts: list[_Part] = []
        super().__init__(template, wanted, b"", 0, 0)
        self.parts.append(self._cut())

    def _repeat(self, loop: Loop) -> None:
        if not loop.factor:
            return super()._repeat(loop)
        before, outer, self.parts = self._cut(), self.parts, []
        self._run(loop.body)
        body, count_width = [*self.parts, self._cut()], self._table[loop.factor].width
        self.parts = [*outer, before._replace(count_width=count_width, body=body)]

    def _cut(self) -> _Part:
        structure, self.structure = self.structure, Structure()
        return _Part(_described(structure), structure.length)

    def _choose(self, width: int) -> int:
        raise UnusableError("its shape depends on more than counts")

    def _skip(self, element: Element) -> None:
        if element.width < 0:
            raise UnusableError(DAMAGED)
        self.structure.length += element.width


def _described(structure: Structure) -> np.ndarray:
    """A row for each reported field: its code, offset, width, scale and reference."""
    fields = (structure.fields[index] for index in structure.reported)
    return np.array([(*field[:2], *field.element[:3]) for field in fields], int).reshape(-1, 5)


_BEGINNING = np.array([[BEGINS, 0, 0, 0, 0]])
