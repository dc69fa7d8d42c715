"""The start and the reference, opened on the model's grid, and one error for all they lack."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hpcda.campaign.config import Config, ModelTable, StatesTable
from hpcda.data.grid import Grid
from hpcda.data.gridded import Frames
from hpcda.data.layout import Layout
from hpcda.data.times import STEP, show
from hpcda.errors import InputError
from hpcda.locations import locate


def open_start(config: Config, needs: Sequence[str]) -> Frames:
    with naming("model.grid"):
        grid = _model_grid(config.model)
    with naming(_start_key(config)):
        return _open(_start_table(config), grid, needs)


def open_reference(
    config: Config, initial: Frames, start: np.datetime64, layouts: tuple[Layout, Layout, Layout]
) -> Frames | None:
    """Also refuses all that it and the start lack. It is `initial` if they are read alike.

    `layouts` are those of the state, of its variables that are read, and of the static fields.
    """
    state, read, static = layouts
    first, later = np.split(start + STEP * np.arange(-1, config.cycles + 1), [2])
    reference, missing, problems = None, [], []
    if _start_table(config) == config.reference:
        reference = initial
    elif config.reference.path:
        try:
            reference = _open(config.reference, initial.grid, read.variables)
        except InputError as error:
            problems.append(f"reference.path: {error}")

    if reference:
        if later[0] <= reference.times[-1] < later[-1]:
            later = later[later <= reference.times[-1]]
            problems.append(
                f"reference.path: {reference.source} ends at {show(reference.times[-1])}, before "
                f"cycle {config.cycles}. Set cycles to {len(later)} or fewer, or use a longer one."
            )
        observed = [name for network in config.observations.synthetic for name in network.variables]
        # What is only scored may be absent, but not there in part.
        wanted = state.only([*read.variables, *observed, *map(str, reference.fields)])
        if reference is initial:
            first = np.append(first, later)
            others = wanted.only({*state.variables} - {*read.variables})
            missing = reference.missing(others, times=later[np.isin(later, reference.times)])
        elif lacking := reference.missing(wanted, times=later):
            problems.insert(0, f"reference.path: {reference.refusal(lacking)}")
    if missing := initial.missing(read, static, times=first) + missing:
        problems.insert(0, f"{_start_key(config)}: {initial.refusal(missing)}")
    if problems:
        raise InputError("\n".join(problems))
    return reference


@contextmanager
def naming(key: str) -> Iterator[None]:
    """Start an error's message with the config's key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from error


def _model_grid(model: ModelTable) -> Grid | None:
    """A checkpoint does not record its grid, but the official ones have it in their names."""
    if isinstance(model.grid, str):
        return Frames.open(locate(model.grid)).grid
    if model.grid is not None:
        return Grid.equiangular(model.grid)
    named = re.search(r"(?<!\d)(1p0|0p25)deg", Path(model.checkpoint).name)
    return Grid.equiangular(float(named[1].replace("p", "."))) if named else None


def _open(table: StatesTable, grid: Grid | None, needs: Sequence[str]) -> Frames:
    names = [table.path] if isinstance(table.path, str) else table.path or ()
    options = table.model_dump(exclude={"path"})
    return Frames.open(*map(locate, names), grid=grid, needs=needs, **options)


def _start_key(config: Config) -> str:
    return "initial.path" if config.initial.path else "reference.path"


def _start_table(config: Config) -> StatesTable:
    """Without a path of its own, the start is read as the reference is, but for its own keys."""
    own = config.initial.model_dump(exclude={"time"}, exclude_defaults=True)
    return (StatesTable() if config.initial.path else config.reference).model_copy(update=own)
