"""Which values a table's own quality columns reject."""

import numpy as np
import pandas as pd

from hpcda.observations.readers.cells import MISSING_WORDS, parse_each, refuse, whole
from hpcda.observations.readers.options import ReadOptions
from hpcda.observations.readers.tables.dialects import DART, EARTH2STUDIO
from hpcda.observations.readers.tables.schema import Schema

_FLAGS = dict.fromkeys(["true", "yes", "1"], True) | dict.fromkeys(["false", "no", "0", ""], False)
_GOOD = ("good", "ok", "pass", "passed", "valid", "accepted")
_BAD = ("bad", "fail", "failed", "invalid", "rejected", "suspect", "erroneous", "doubtful")
_WORST_NCEP_MARK = 3  # that NCEP assimilates, and DART by default
# The others tell how DART's own model fared, not how good the value is.
_DART_VERDICTS = {"0": False, "1": False, "6": True}


def flags(cells: pd.Series) -> np.ndarray:
    """A column of true and false."""
    words = whole(cells).str.lower()
    refuse(cells, ~words.isin(_FLAGS), "Write true or false")
    return parse_each(words, _FLAGS.__getitem__, bool)


def rejected(cells: pd.Series, schema: Schema, options: ReadOptions) -> np.ndarray:
    """Where a column of quality codes rejects the value. Codes of unknown meaning are counted."""
    name, dialect = str(cells.name), schema.sheet.dialect
    stem = schema.stem(name)
    good = {str(code).strip().lower().removesuffix(".0") for code in options.good_quality}
    has_marks = (dialect is DART and stem in ("dataqc", "ncepqcindex")) or (
        dialect is EARTH2STUDIO and stem in ("quality", "pressurequality")
    )

    def verdict(code: str) -> float:
        if code in good:
            return False
        if stem == "dartqualitycontrol" and code in _DART_VERDICTS:
            return _DART_VERDICTS[code]
        if has_marks and code.isdecimal():
            return int(code) > _WORST_NCEP_MARK
        if code in _GOOD or code in MISSING_WORDS - {"m", "mm", "?", "*", "missing"}:
            return False
        return True if good or code in _BAD else np.nan

    verdicts = parse_each(whole(cells).str.lower(), verdict, float)
    schema.sheet.source.leave_out(
        np.isnan(verdicts).sum(),
        "quality code",
        f"in {schema.title(name)!r}: list the sound ones in the option good_quality",
    )
    return verdicts == 1
