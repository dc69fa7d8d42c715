"""NCEP's form of BUFR, whose files begin with their own tables and name elements by mnemonic."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from hpcda.observations.readers.bufr_messages import DAMAGED, Message, UnusableError, codes

TABLES = 11  # the data category of messages that hold tables
SATELLITES = (3, 21)  # and those of soundings and radiances
BYTE_COUNT = 63000  # NCEP starts each report with its length
MAX_WIDTH = 32  # bits in a number that is read
TEXT_BYTES = 8  # of a text that is read

REPEATERS = range(360001, 360005)  # sequences that repeat the descriptor after them
_COUNT_WIDTHS = {31000: 1, 31001: 8, 31002: 16}


def cycle_time(whole: bytes) -> datetime:
    """The time in a message's first section."""
    about = whole[8:30]
    if whole[7] == 4:
        year, (month, day, hour, minute) = int.from_bytes(about[15:17]), about[17:21]
    else:  # NCEP adds the century; 2000 is the 100th year of the 20th
        century = about[17] if about[17] in (20, 21) else 21 - (about[12] > 40)
        year, (month, day, hour, minute) = 100 * (century - 1) + about[12], about[13:17]
    try:
        return datetime(year, month, day, hour, minute)
    except ValueError:
        raise UnusableError("with an impossible date") from None


class Element(NamedTuple):
    name: str
    units: str
    scale: int
    reference: int
    width: int


class OwnTables:
    """The tables in a file: its types of message, its elements, and its sequences."""

    def __init__(self) -> None:
        self.edition = 0  # which of the file's sets of tables this is
        self.clear()

    def clear(self) -> None:
        self.edition += 1
        self.types: dict[str, str] = {}  # descriptions, by mnemonic
        self.elements: dict[int, Element] = {}
        self.mnemonics: set[str] = set()  # of the elements
        self.texts: set[str] = set()  # the mnemonics of those that are text
        self.sequences: dict[int, list[int]] = {}
        self.numbers: dict[str, int] = {}  # of the sequences, by mnemonic

    def type_of(self, message: Message) -> str:
        """The mnemonic and description of a message's type, or "" if these tables lack it."""
        descriptors = codes(message.descriptors)
        named = (name for name in self.types if self.numbers.get(name) in descriptors)
        return next((f"{name} ({self.types[name]})" for name in named), "")

    def add(self, message: Message) -> None:
        """Take in one message of tables, which are text of fixed widths, each after its count."""
        position = 0

        def take(size: int) -> str:
            nonlocal position
            position += size
            return message.data[position - size : position].decode("latin-1")

        def entries(size: int) -> Iterator[str]:
            return (take(size) for _ in range(ord(take(1))))

        try:
            self.types |= {
                entry[3:11].strip(): " ".join(entry[11:].split()) for entry in entries(67)
            }
            for entry in entries(112):
                signed = (entry[94:98], entry[98:109], entry[109:])
                numbers = (int(text.replace(" ", "")) for text in signed)
                name, units = entry[6:14].strip(), entry[70:94].strip().upper()
                element = self.elements[int(entry[:6])] = Element(name, units, *numbers)
                self.texts.update([name] if _is_text(element) else ())
                self.mnemonics.add(name)
            for entry in entries(70):
                self.numbers[entry[6:14].strip()] = int(entry[:6])
                self.sequences[int(entry[:6])] = [*map(int, entries(6))]
                position += message.data[position : position + 1] == b"\0"  # old files are padded
        except (ValueError, TypeError):
            raise UnusableError("with damaged tables") from None


def is_ncep_form(message: Message, tables: OwnTables) -> bool:
    """Whether a message can be read only with the tables in its file."""
    first = codes(message.descriptors)[0]
    is_local = first // 1000 % 100 >= 48 or first % 1000 >= 192
    return first == BYTE_COUNT or (is_local and bool(tables.type_of(message)))


class Values(NamedTuple):
    """The wanted elements of some messages, in the order of the file."""

    names: np.ndarray  # positions in the list of wanted names
    numbers: np.ndarray  # NaN if missing
    texts: list[str]  # of the elements that are text
    messages: np.ndarray


class _Step(NamedTuple):
    """Elements of a fixed width in all, and then perhaps a repeated group."""

    run: int  # which of the runs with wanted elements this is, or -1
    width: int
    count_width: int = 0
    fixed_count: int = 0  # if the data hold none
    group: Sequence["_Step"] = ()


class Decoder:
    """Finds where the wanted elements lie, report by report, and then unpacks them all at once."""

    def __init__(self, tables: OwnTables, wanted: Sequence[str]) -> None:
        self.tables, self.wanted = tables, wanted
        self._templates: dict[bytes, list[_Step]] = {}
        self._runs: list[list[tuple[int, Element]]] = []  # each element after its offset
        self._operators: dict[int, int] = {}

    def locate(self, message: Message) -> np.ndarray:
        """Each run in the message, and the bit at which it starts."""
        if message.compressed:
            raise UnusableError("compressed")
        if message.descriptors not in self._templates:
            self._operators = {}
            try:
                self._templates[message.descriptors] = self._compile(codes(message.descriptors))
            except (LookupError, RecursionError):
                raise UnusableError("not described by the file's tables") from None
        steps, data = self._templates[message.descriptors], message.data + bytes(3)
        found: list[int] = []
        position, end = 0, 8 * len(message.data)

        def walk(steps: Sequence[_Step], position: int) -> int:
            for run, width, count_width, count, group in steps:
                if run >= 0:
                    found.extend((run, position))
                position += width + count_width
                if position > end:
                    raise UnusableError(DAMAGED)
                if count_width:
                    byte, bit = divmod(position - count_width, 8)
                    count = data[byte] << 16 | data[byte + 1] << 8 | data[byte + 2]
                    count = count >> (24 - bit - count_width) & ((1 << count_width) - 1)
                while count:
                    position, count = walk(group, position), count - 1
            return position

        counted = codes(message.descriptors)[0] == BYTE_COUNT
        for _ in range(message.subsets):
            start, position = position, walk(steps, position)
            stated = int.from_bytes(data[start // 8 : start // 8 + 2])
            if counted and (position - start) / 8 % 65536 != stated:
                raise UnusableError(DAMAGED)
        if end - position > 64:
            raise UnusableError(DAMAGED)
        return np.array(found, int).reshape(-1, 2)

    def unpack(self, located: Collection[tuple[Message, np.ndarray]]) -> Values:
        """The values of messages, each with what `locate` gave for it."""
        joined = b"".join(message.data for message, _ in located) + bytes(TEXT_BYTES + 1)
        data = np.frombuffer(joined, np.uint8)
        runs, starts = np.concatenate([found for _, found in located]).T
        messages = np.repeat(np.arange(len(located)), [len(found) for _, found in located])
        starts = starts + 8 * np.cumsum([0, *(len(each.data) for each, _ in located)])[messages]

        described = [
            (offset, self.wanted.index(each.name), _is_text(each), *each[2:])
            for run in self._runs
            for offset, each in run
        ]
        lengths = np.array([len(run) for run in self._runs], int)
        owner = np.repeat(np.arange(len(runs)), lengths[runs])
        within = np.arange(len(owner)) - (np.cumsum(lengths[runs]) - lengths[runs])[owner]
        which = (np.cumsum(lengths) - lengths)[runs][owner] + within
        offset, names, text, scale, reference, width = (
            np.array(described, int).reshape(-1, 6)[which].T
        )
        first = starts[owner] + offset

        packed = bits_at(data, first, np.minimum(width, MAX_WIDTH))
        numbers = (packed + reference) * 10.0 ** np.maximum(-scale, 0) / 10.0 ** scale.clip(0)
        numbers[(text == 1) | (packed == (1 << np.minimum(width, MAX_WIDTH)) - 1)] = np.nan
        letters = bits_at(data, first[text == 1, None] + 8 * np.arange(TEXT_BYTES), 8)
        letters[8 * np.arange(TEXT_BYTES) >= width[text == 1, None]] = 0
        words = letters.astype(np.uint8).view(f"S{TEXT_BYTES}").ravel().tolist()
        texts = [re.sub(rb"[^ -~]", b"", word).strip().decode() for word in words]
        return Values(names, numbers, texts, messages[owner])

    def _compile(self, descriptors: Iterable[int]) -> list[_Step]:
        steps: list[_Step] = []
        run: list[tuple[int, Element]] = []
        width = 0

        def end_run(count_width: int, count: int, group: Sequence[_Step]) -> None:
            nonlocal run, width
            steps.append(_Step(len(self._runs) if run else -1, width, count_width, count, group))
            self._runs += [run] if run else []
            run, width = [], 0

        def expand(left: list[int]) -> None:
            nonlocal width
            while left:
                descriptor = left.pop(0)
                form, operand = divmod(descriptor, 1000)
                if descriptor in REPEATERS:
                    left[:0] = self.tables.sequences[descriptor][:2]
                elif form >= 300:
                    expand([*self.tables.sequences[descriptor]])
                elif form == 206:  # the next element has this width, whatever it is
                    width += operand
                    left.pop(0)
                elif form in (201, 202, 207, 208):
                    self._operators[form] = operand
                elif form >= 200:
                    raise UnusableError(f"with operator {descriptor}")
                elif form >= 100:
                    count_width = 0 if operand else _COUNT_WIDTHS[left.pop(0)]
                    group = self._compile([left.pop(0) for _ in range(form - 100)])
                    end_run(count_width, operand, group)
                else:
                    element = self._changed(self.tables.elements[descriptor])
                    if element.name in self.wanted:
                        run.append((width, element))
                    width += element.width

        expand([*descriptors])
        if width:
            end_run(0, 0, ())
        if not steps:
            raise UnusableError("with damaged tables")
        return steps

    def _changed(self, element: Element) -> Element:
        """The element as the operators in force make it."""
        wider, finer, digits, letters = (self._operators.get(op, 0) for op in (201, 202, 207, 208))
        if _is_text(element):
            return element._replace(width=8 * letters or element.width)
        if not element.units.startswith(("CODE", "FLAG")):
            element = element._replace(
                scale=element.scale + (finer and finer - 128) + digits,
                reference=element.reference * 10**digits,
                width=element.width + (wider and wider - 128) + (10 * digits + 2) // 3,
            )
        if element.width < 1 or (element.width > MAX_WIDTH and element.name in self.wanted):
            raise UnusableError("with damaged tables")
        return element


def _is_text(element: Element) -> bool:
    return element.units.startswith("CCITT")


def bits_at(data: np.ndarray, first: np.ndarray, width: np.ndarray | int) -> np.ndarray:
    """The whole numbers of these widths that start at these bits."""
    word = np.zeros(first.shape, np.int64)
    for step in range(MAX_WIDTH // 8 + 1):
        word = word << 8 | data.take((first >> 3) + step, mode="clip")
    return word >> (MAX_WIDTH + 8 - (first & 7) - width) & ((1 << width) - 1)
