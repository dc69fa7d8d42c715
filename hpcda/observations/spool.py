"""Reports of any number of files, sorted into cycles on disk so that only one is in memory."""

import glob
import tempfile
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from hpcda.data.times import show
from hpcda.errors import InputError, RunError
from hpcda.locations import locate
from hpcda.observations.readers.reports import OWN

MAX_REPORTS = 10_000_000  # in one cycle
BLOCK_ROWS = 200_000

NAMES = pa.dictionary(pa.int32(), pa.string())
REPORTS = pa.schema(
    {"time": pa.timestamp("s"), "variable": NAMES, "kind": NAMES, "station": pa.string()}
    | dict.fromkeys(("lat", "lon", "level", "elevation", "value", "error"), pa.float64())
    | {"height_level": pa.float64()}
    | {"flagged": pa.bool_()}
    | {"sensor": NAMES, "channel": pa.float64(), "zenith": pa.float64()}
)


def reports_schema(kept: Iterable[str]) -> pa.Schema:
    """With these of the tables' own columns."""
    return pa.schema([*REPORTS, *((OWN + name, pa.float64()) for name in kept)])


def find_files(names: Iterable[str]) -> list[Path]:
    """The files that these paths and globs name, in order, each once."""
    found: dict[Path, Path] = {}
    for name in names:
        path = locate(name)
        # The folder that a config lies in may have brackets in its name.
        base = next(parent for parent in (path, *path.parents) if parent.exists())
        inside = glob.glob(str(path.relative_to(base)), root_dir=base, recursive=True)  # noqa: PTH207
        matches = [base / match for match in sorted(inside)] or [path]
        files = [match for match in matches if match.exists() and not match.is_dir()]
        if not files:
            fix = f"Name its files, as in {path / '*'}" if path.is_dir() else "Correct the path"
            raise InputError(f"observations.files: {path} matches no file. {fix}.")
        for file in files:
            found.setdefault(file.resolve(), file)
    return list(found.values())


def to_arrow(frame: pd.DataFrame, schema: pa.Schema) -> pa.Table:
    """These columns of a frame, with exactly these types."""
    if frame.empty:
        return schema.empty_table()
    columns = [pa.array(frame[field.name], from_pandas=True).cast(field.type) for field in schema]
    return pa.table(columns, schema=schema)


class Spool:
    """Each report goes to the first cycle that is at most `ahead` before it, and keeps its order.

    The file has no name, so that not even a kill leaves it behind.
    """

    def __init__(
        self,
        pieces: Iterable[pa.Table],
        start: np.datetime64,
        cycles: int,
        step: np.timedelta64,
        ahead: np.timedelta64,
        schema: pa.Schema = REPORTS,
    ) -> None:
        self._ahead, self._schema = ahead, schema
        self._start, self._cycles, self._step = start, cycles, step.astype("timedelta64[s]")
        self._blocks: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self.counts: Counter[int] = Counter()
        self.left_out = 0  # reports with no time, or whose cycle is not in the campaign
        self.span: list[np.datetime64] = []
        try:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the spool)
            weakref.finalize(self, self._file.close)
            for block in _joined(pieces):
                self._add(block)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"Cannot sort the observations into cycles: {error}. "
                "Set TMPDIR to a folder with room for 100 bytes a report."
            ) from error

    def read(self, cycle: int) -> pd.DataFrame:
        parts = []
        for offset, size in self._blocks.get(cycle, ()):
            self._file.seek(offset)
            parts.append(pa.ipc.open_stream(self._file.read(size)).read_all())
        return pa.concat_tables(parts or [self._schema.empty_table()]).to_pandas()

    def _add(self, block: pa.Table) -> None:
        times = block["time"].to_numpy()
        rows = np.flatnonzero(~np.isnat(times))
        if len(rows):
            ends = [*self.span, times[rows].min(), times[rows].max()]
            self.span = [min(ends), max(ends)]
        cycles = pd.Series(-((self._start + self._ahead - times[rows]) // self._step), rows)
        cycles = cycles[cycles.between(1, self._cycles)]
        self.left_out += len(times) - len(cycles)
        for cycle, members in cycles.groupby(cycles):
            self._append(cycle, block.take(members.index.to_numpy()))

    def _append(self, cycle: int, reports: pa.Table) -> None:
        self.counts[cycle] += len(reports)
        if self.counts[cycle] > MAX_REPORTS:
            raise InputError(
                f"observations.files has over {MAX_REPORTS:,} reports for "
                f"{show(self._start + cycle * self._step)}, the limit for one cycle. "
                "Thin the files."
            )
        stream = pa.BufferOutputStream()
        with pa.ipc.new_stream(stream, self._schema) as writer:
            writer.write_table(reports)
        self._blocks[cycle].append((self._file.tell(), self._file.write(stream.getvalue())))


def _joined(pieces: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Small pieces as larger ones: a file per station would else make a block per report."""
    held: list[pa.Table] = []
    rows = 0
    for piece in pieces:
        held.append(piece)
        rows += len(piece)
        if rows >= BLOCK_ROWS:
            yield _join(held)
            held, rows = [], 0
    if rows:
        yield _join(held)


def _join(tables: Sequence[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables).unify_dictionaries().combine_chunks()
