"""The start and the reference, opened on the model's grid, and one error for all they lack."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcda.campaign.inputs.loaders import AnyFrames, Layouts, Loader, PluginLoader
from hpcda.campaign.inputs.stored_analysis import StartOf, StoredAnalysis, is_campaign
from hpcda.campaign.inputs.twin import Twin
from hpcda.config.tables import Config, StatesTable
from hpcda.data.gridded import Frames
from hpcda.data.times import show
from hpcda.errors import InputError, naming
from hpcda.locations import locate


@dataclass(frozen=True)
class Start:
    """What a campaign starts from: one state, or an ensemble with these `members`.

    Attributes:
        first: The state, or the first member.
        time: The campaign's date at cycle 0.
        taken: The two dates that are read from the source. In a cold start they are others.
        twin: The truth, if it is drawn from the model.
    """

    source: AnyFrames | StoredAnalysis
    members: list[int]
    first: AnyFrames
    time: np.datetime64
    taken: np.ndarray
    twin: Twin | None

    def member(self, index: int) -> AnyFrames:
        return self.source.of_member(self.members[index]) if index else self.first


def open_start(config: Config, loader: Loader, folder: Path | None, start_of: StartOf) -> Start:
    initial, paths = config.initial, [locate(name) for name in config.initial.paths]
    campaign = paths[0] if len(paths) == 1 and is_campaign(paths[0]) else None
    if campaign and folder and campaign.resolve() == folder.resolve():
        raise InputError(f"{folder} cannot start from itself. Choose another folder with --out.")
    twin = None
    if config.is_twin and isinstance(loader, PluginLoader):
        with naming("reference.path"):
            twin = Twin(loader.plugin, config, [place for place in (campaign, folder) if place])

    wanted = initial.cold_start or initial.time
    taken = np.datetime64(wanted, "s") if wanted else None
    source: AnyFrames | StoredAnalysis
    first: AnyFrames
    with naming(_start_key(config)):
        if campaign:
            source = StoredAnalysis(campaign, taken, loader.grid, loader.frames, start_of)
            members = source.members if initial.member is None else [initial.member]
            first, usual = source.of_member(members[0]), source.time
        else:
            source = twin if twin and not paths else loader.open(_start_table(config), loader.grid)
            members = source.members if paths else []
            first = source.of_member(members[0]) if members else source
            alone = loader.frames == 1 and len(first.times) == 1
            usual = (first.times[0] + (not alone) * loader.step).astype("datetime64[s]")

    taken = usual if taken is None else taken
    older = taken - loader.step
    if loader.frames == 1 and older not in first.times:
        older = taken
    time = np.datetime64(initial.time, "s") if initial.time else usual
    return Start(source, members, first, time, np.array([older, taken]), twin)


def open_reference(
    config: Config, loader: Loader, start: Start, later: np.ndarray, layouts: Layouts
) -> tuple[AnyFrames | None, int]:
    """The reference, and how many of the cycles at the times `later` it is for.

    Also refuses all that it and the start lack. They share their frames if they are read alike.
    """
    (state, read, static), initial, first = layouts, start.first, start.taken
    reference: AnyFrames | None = start.twin
    missing, problems = [], []
    if _start_table(config) == config.reference.states() and not start.members:
        reference = initial
    elif config.reference.path:
        try:
            masks = initial.masks if isinstance(initial, Frames) else []
            reference = loader.open(config.reference, initial.grid, read.variables, masks)
        except InputError as error:
            problems.append(f"reference.path: {error}")

    if reference:
        if config.reference.partial:
            later = later[later <= reference.times[-1]]
        elif later[0] <= reference.times[-1] < later[-1]:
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
    return reference, len(later) if reference else 0


def _start_table(config: Config) -> StatesTable:
    """Without a path of its own, the start is read as the reference is, but for its own keys."""
    own = config.initial.states().model_dump(exclude_defaults=True)
    table = StatesTable() if config.initial.path else config.reference.states()
    return table.model_copy(update=own)


def _start_key(config: Config) -> str:
    return "initial.path" if config.initial.path else "reference.path"
