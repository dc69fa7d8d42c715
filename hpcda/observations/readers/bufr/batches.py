"""Satellites' messages, under WMO's tables or NCEP's own, gathered into pieces of reports."""

from collections.abc import Iterator
from functools import lru_cache

import pandas as pd

from hpcda.observations.readers.bufr import satellites
from hpcda.observations.readers.bufr.arrays import ArrayDecoder, Numbers
from hpcda.observations.readers.bufr.tables import in_order, own_template, template
from hpcda.observations.readers.bufr_messages import Message, Tables, UnusableError, codes
from hpcda.observations.readers.ncep_bufr import SATELLITES, TABLES, OwnTables, is_ncep_form
from hpcda.observations.readers.reports import PIECE_ROWS
from hpcda.observations.readers.sources import Source

_NCEP, _BENDING_ANGLE, _FIRST_LOCAL_SEQUENCE = 7, 15037, 348_000
_OCCULTATIONS = {310026, 310226}
_NUMBERS_IN_A_PIECE = 5 * PIECE_ROWS


class Batches:
    """Takes the messages of a file that are satellites' soundings, or NCEP's tables for them."""

    def __init__(self, source: Source) -> None:
        self.has_rows = False
        self._source, self._own, self._after_tables = source, OwnTables(), False
        self._decoder = lru_cache(256)(self._decoder_or_reason)
        self._waiting: dict[str, list[Numbers]] = {kind: [] for kind in satellites.WANTED}
        self._size = 0

    def take(self, message: Message) -> bool:
        """Whether the message is one of those. Raises if it is, and cannot be read."""
        is_table = message.category == TABLES and message.tables.centre == _NCEP
        was_table, self._after_tables = self._after_tables, is_table and message.subsets > 0
        if self._after_tables:
            if not was_table:  # in files that were joined, each has its own
                self._own.clear()
            self._own.add(message)
        named = codes(message.descriptors)
        if message.category not in SATELLITES and _OCCULTATIONS.isdisjoint(named):
            return is_table
        if message.subsets:
            is_own = message.tables.centre == _NCEP and named[0] >= _FIRST_LOCAL_SEQUENCE
            edition = self._own.edition if is_own or is_ncep_form(message, self._own) else 0
            found = self._decoder(edition, message.tables, message.descriptors)
            if isinstance(found, str):
                raise UnusableError(found)
            kind, decoder = found
            self._waiting[kind].append(numbers := decoder.numbers(message))
            self._size += len(numbers.codes)
        return True

    def pieces(self, at_end: bool = False) -> Iterator[pd.DataFrame]:
        """The reports that have gathered, if they are enough."""
        if at_end or self._size >= _NUMBERS_IN_A_PIECE:
            for kind, messages in self._waiting.items():
                if messages:
                    piece = satellites.reports(kind, messages, self._source)
                    self.has_rows |= len(piece) > 0
                    messages.clear()
                    yield piece
            self._size = 0

    def _decoder_or_reason(
        self, edition: int, tables: Tables, descriptors: bytes
    ) -> tuple[str, ArrayDecoder] | str:
        """`edition` tells which of the file's own tables hold, and is 0 for WMO's."""
        try:
            found = (
                own_template(self._own, descriptors) if edition else template(tables, descriptors)
            )
        except UnusableError as reason:
            return str(reason)
        if kind := satellites.kind_of(list(in_order(found.steps))):
            return kind, ArrayDecoder(found, satellites.WANTED[kind])
        is_occultation = _BENDING_ANGLE in found.elements
        return satellites.NO_REFRACTIVITY if is_occultation else satellites.OTHER_RADIANCES
