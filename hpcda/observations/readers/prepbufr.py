"""NCEP's PREPBUFR: the conventional observations of one cycle, with their marks and errors."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from hpcda.errors import InputError
from hpcda.observations.readers.bufr_messages import (
    START,
    Message,
    UnusableError,
    parse,
    split_messages,
)
from hpcda.observations.readers.ncep_bufr import (
    SATELLITES,
    TABLES,
    Decoder,
    OwnTables,
    cycle_time,
    is_ncep_form,
)
from hpcda.observations.readers.prepbufr_levels import MNEMONICS, Levels, reports
from hpcda.observations.readers.sources import Source

PIECE_BYTES = 1 << 20


def recognises(source: Source) -> bool:
    """Whether a file's first reports are in NCEP's own form, and are not satellites'."""
    if START.search(source.head):
        tables = OwnTables()
        for _, message in _messages(replace(source, left_out=source.left_out.copy()), tables):
            is_dump = is_ncep_form(message, tables) and message.category not in SATELLITES
            return _is_prepbufr(tables) or is_dump
        return _is_prepbufr(tables)
    return False


def cycle_of(source: Source, *, whole: bool) -> datetime:
    """A PREPBUFR file's cycle. Raises `EOFError` with no report, or if `whole` and damaged."""
    tables, times = OwnTables(), Counter[datetime]()
    for message, _ in _messages(source, tables):
        if _is_prepbufr(tables):
            with suppress(UnusableError):
                times[cycle_time(message)] += 1
        elif whole or not times:
            raise InputError("it is BUFR, but not PREPBUFR")
    if whole and source.left_out:
        raise EOFError("it is damaged or cut short")
    if not times:
        if len(source.head) >= 8 and not START.search(source.head):
            raise InputError("it is not BUFR")
        raise EOFError("it holds no report")
    return times.most_common(1)[0][0]


def read(source: Source) -> Iterator[pd.DataFrame]:
    tables = OwnTables()
    decoder, edition = Decoder(tables, MNEMONICS), 0
    located: list[tuple[Message, np.ndarray]] = []
    times: list[datetime] = []
    size, virtual, begun = 0, 0, False

    def piece() -> pd.DataFrame:
        return reports(Levels(decoder.unpack(located), times), virtual, source)

    for whole, message in _messages(source, tables):
        if not _is_prepbufr(tables):
            if not begun:
                raise _refusal(tables, message)
            source.leave_out(1, "message", "not described by PREPBUFR's tables")
            continue
        if located and (size > PIECE_BYTES or edition != tables.edition):
            yield piece()
            located, times, size = [], [], 0
        if edition != tables.edition:
            decoder, edition = Decoder(tables, MNEMONICS), tables.edition
            virtual, begun = tables.numbers.get("VIRTMP", 8) % 1000, True
        try:
            if tables.texts.intersection(MNEMONICS) != {"SID"}:  # or names would go astray
                raise UnusableError("with damaged tables")
            time, found = cycle_time(whole), decoder.locate(message)
        except UnusableError as reason:
            source.leave_out(1, "message", str(reason))
            continue
        located.append((message, found))
        times.append(time)
        size += len(whole)
    if located:
        yield piece()


def _messages(source: Source, tables: OwnTables) -> Iterator[tuple[bytes, Message]]:
    """The messages with reports. While each is out, `tables` holds the ones that came before it."""
    after_tables = False
    for whole in split_messages(source):
        try:
            message = parse(whole)
            if message.category == TABLES and message.subsets:
                if not after_tables:  # in files that were joined, each has its own
                    tables.clear()
                after_tables = True
                tables.add(message)
                continue
        except UnusableError as reason:
            source.leave_out(1, "message", str(reason))
            continue
        after_tables = False
        if message.subsets:
            yield whole, message


def _is_prepbufr(tables: OwnTables) -> bool:
    return tables.mnemonics >= {"SID", "XOB", "YOB", "DHR", "TYP", "CAT", "POB"}


def _refusal(tables: OwnTables, message: Message) -> InputError:
    if not (name := tables.type_of(message)):
        return InputError(
            "it is BUFR in NCEP's own form, but the tables that begin such a file are missing or "
            "damaged. Fetch the whole file again"
        )
    return InputError(
        f"it is not PREPBUFR but one of NCEP's BUFR dumps or products, with {name}. "
        "Give the cycle's prepbufr file, which holds its conventional observations"
    )
