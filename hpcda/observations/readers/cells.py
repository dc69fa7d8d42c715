"""Columns of text. Each is a Series named after its column, and indexed by line."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hpcda.errors import InputError

TEXT = pd.StringDtype("pyarrow")
MISSING_WORDS = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "*", "/", "//", "///", "////", "/////", "m", "mm"}
    | {"na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "nd", "null", "\\n", "none", "missing"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
    | {"inf", "+inf", "-inf", "infinity", "-infinity"}
)


def refuse(cells: pd.Series, bad: Any, problem: str) -> None:
    """Raise for the first cell at which `bad` is true, if any."""
    bad = np.asarray(bad, bool)
    if bad.any():
        first = bad.argmax()
        place = f"{cells.index.name} {cells.index[first]}"
        raise InputError(f"in {place}, {cells.name} is {cells.iloc[first][:120]!r}. {problem}")


def distinct(cells: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Each different text at its first line, and the positions that give `cells` from those."""
    codes, _ = pd.factorize(cells)
    return cells.iloc[np.unique(codes, return_index=True)[1]], codes


def parse_each(cells: pd.Series, parse: Callable[[str], Any], dtype: Any) -> np.ndarray:
    """`parse` of every cell, called once per text. Its ValueError gives the cause and the fix."""
    texts, codes = distinct(cells)
    results = []
    for text in texts.tolist():
        try:
            results.append(parse(text))
        except (ValueError, OverflowError) as error:
            refuse(texts, texts == text, str(error))
    return np.array(results, dtype)[codes]


def whole(cells: pd.Series) -> pd.Series:
    """12 for 12.0, as pandas saves a column of whole numbers that has a gap."""
    return cells.str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)


def matches(cells: pd.Series, pattern: str) -> np.ndarray:
    """Where the whole text fits the pattern."""
    return cells.str.fullmatch(f"(?:{pattern})").to_numpy(bool)
