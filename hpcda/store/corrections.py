"""What a campaign has learned about its observations by the end of each cycle."""

import logging
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pyarrow as pa

from hpcda.errors import HpcdaError
from hpcda.observations.corrections import Corrections
from hpcda.store import parquet, paths
from hpcda.store.feedback import read_feedback

FORMAT_VERSION = 1
SCHEMA = pa.schema(
    {"cycle": pa.int32()}
    | dict.fromkeys(("source", "quantity", "term"), pa.string())
    | {"value": pa.float64()},
    metadata={"hpcda_format": str(FORMAT_VERSION)},
)

logger = logging.getLogger(__name__)


def write_corrections(folder: Path, cycle: int, corrections: Corrections) -> None:
    rows = [
        dict(zip(SCHEMA.names, (cycle, *key, *term), strict=True))
        for key, terms in corrections.terms.items()
        for term in terms.items()
    ]
    if rows:
        parquet.write_table(_path(folder, cycle), pa.Table.from_pylist(rows, SCHEMA))


def corrections_table(folder: Path, cycle: int) -> pd.DataFrame:
    """A cycle has no file until something is learned."""
    path = _path(folder, cycle)
    if not path.exists():
        return SCHEMA.empty_table().to_pandas()
    return parquet.read_table(path, FORMAT_VERSION, SCHEMA).to_pandas()


def read_corrections(folder: Path, cycle: int) -> Corrections:
    if not _path(folder, cycle).exists() and _was_corrected(folder, cycle):
        logger.warning("%s is missing, so the biases are learned anew.", _path(folder, cycle))
    terms: dict[tuple[str, str], dict[str, float]] = {}
    for _, source, quantity, term, value in corrections_table(folder, cycle).to_numpy():
        terms.setdefault((source, quantity), {})[term] = value
    return Corrections(terms)


def _was_corrected(folder: Path, cycle: int) -> bool:
    with suppress(HpcdaError):  # an early campaign has no feedback
        return bool(read_feedback(folder, [cycle])["bias"].fillna(0).any())
    return False


def _path(folder: Path, cycle: int) -> Path:
    return folder / paths.CORRECTIONS / f"{cycle:06d}.parquet"
