"""Reports as CSV that reads back as the same table."""

from collections.abc import Iterable
from typing import TextIO

import numpy as np
import pandas as pd

from hpcda.data.units import model_units
from hpcda.observations.readers.reports import COLUMNS, OWN

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_FORMULA = "[=+@'-]"
_HEADER = [*list(COLUMNS)[:7], "units", *list(COLUMNS)[7:]]


def write_csv(pieces: Iterable[pd.DataFrame], file: TextIO) -> None:
    """Write pieces of reports under one header, with times in UTC and the units of each value."""
    header = True
    for piece in pieces:
        times = np.datetime_as_string(piece["time"].to_numpy(), timezone="UTC")
        kept = [name for name in piece.columns if name.startswith(OWN)]
        piece.assign(
            time=np.where(piece["time"].isna(), "", times),
            units=piece["variable"].map(lambda name: model_units(name) or ""),
            station=piece["station"].str.replace(f"^({_FORMULA})", r"'\1", regex=True),
            flagged=np.where(piece["flagged"], "true", "false"),
            channel=piece["channel"].astype("Int64"),
        ).to_csv(file, columns=_HEADER + kept, header=header, index=False, lineterminator="\n")
        header = False
    if header:
        print(*_HEADER, sep=",", file=file)


def unguard(stations: pd.Series) -> pd.Series:
    """Names without the apostrophe that `write_csv` adds, and without control characters."""
    stations = stations.str.replace(r"[\x00-\x1f\x7f-\x9f]+", " ", regex=True)
    return stations.str.replace(f"^'({_FORMULA})", r"\1", regex=True).str.strip()
