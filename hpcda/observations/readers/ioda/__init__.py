"""JEDI's IODA files, with today's names or the earlier ones."""

from collections.abc import Iterator
from itertools import chain

import pandas as pd

from hpcda.observations.readers.ioda import conventional, satellites
from hpcda.observations.readers.ioda.groups import VALUE, opened
from hpcda.observations.readers.names import bare
from hpcda.observations.readers.options import ReadOptions
from hpcda.observations.readers.reports import PIECE_ROWS, as_reports
from hpcda.observations.readers.sources import Source

SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def read(source: Source, options: ReadOptions) -> Iterator[pd.DataFrame]:
    given = {bare(title): str(value) for title, value in options.constants.items()}
    with opened(source) as groups:
        unread = [
            groups.variables[VALUE, name].name
            for name in groups.names(VALUE)
            if name not in conventional.NAMES and not satellites.NAMES.fullmatch(name)
        ]
        source.leave_out(len(unread), "variable", f"not read: {', '.join(unread)[:500]}")
        if not groups.size:
            return
        for rows in chain(
            conventional.reports(groups, given, source),
            satellites.views(groups, given),
            satellites.profiles(groups, source),
        ):
            for start in range(0, len(rows), PIECE_ROWS):
                yield as_reports(rows.iloc[start : start + PIECE_ROWS])
