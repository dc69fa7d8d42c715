"""Text whose fields are at fixed positions."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from hpcda.observations.readers.cells import TEXT, parse_each
from hpcda.observations.readers.reports import PIECE_ROWS
from hpcda.observations.readers.sources import Source


def line_pieces(source: Source) -> Iterator[pd.Series]:
    """The lines that are not blank, by number, a piece at a time."""
    lines = ((number, line.rstrip()) for number, line in enumerate(source.lines(), 1))
    filled = (entry for entry in lines if entry[1])
    while piece := dict(islice(filled, PIECE_ROWS)):
        yield pd.Series(piece, dtype=TEXT, name="the record").rename_axis("line")


def fixed_number(lines: pd.Series, start: int, stop: int, *missing: int) -> pd.Series:
    """The whole numbers in line[start:stop], with NaN for a blank and for the `missing` codes."""

    def parse(text: str) -> float:
        try:
            return int(text) if text.strip() and int(text) not in missing else np.nan
        except ValueError:
            raise ValueError("That is not a number. Correct or remove the line") from None

    field = lines.str[start:stop].rename(f"the field at {start + 1}-{stop} of {lines.name}")
    return pd.Series(parse_each(field, parse, float), lines.index)
