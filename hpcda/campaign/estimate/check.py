"""A run's validation without the run, and what the run will need."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import pandas as pd

from hpcda.campaign.estimate.cost import UnknownCost
from hpcda.campaign.estimate.gpu.compiler import require_compiler
from hpcda.campaign.estimate.gpu.fitting import fit
from hpcda.campaign.estimate.gpu.hardware import find_gpu
from hpcda.campaign.estimate.host_memory import host_bytes
from hpcda.campaign.estimate.needs import Work, disk_bytes, ensemble_bytes
from hpcda.campaign.inputs import Inputs
from hpcda.cluster.resources import Shape
from hpcda.config.loading import Source, load_config
from hpcda.config.tables import Config
from hpcda.data.times import show
from hpcda.errors import InputError
from hpcda.parallel.gpus import start_jax

MAX_ROWS = 60  # of the printed table


@dataclass(frozen=True, eq=False)
class Needs:
    """What a campaign needs. The estimates are by part, and each total is their sum.

    Attributes:
        observations: A row per cycle and a column per status, before the forecast's check.
        memory: Bytes on each of the `devices` that the `[slurm]` table asks for.
        disk: Bytes in the campaign's folder.
        flop: Of the whole campaign.
        fits: Whether the memory fits the GPU, if one was named.
        host_memory: The most bytes that a rank takes on its host.
    """

    observations: pd.DataFrame
    devices: int
    memory: dict[str, int]
    disk: dict[str, int]
    flop: dict[str, float]
    fits: bool | None = None
    host_memory: dict[str, int] = field(default_factory=dict)


def check(
    config: Source, overrides: Mapping[str, Any] | None = None, gpu: str | None = None
) -> Needs:
    """Check every input as `run` would, then print and return what the campaign needs.

    With the name of a `gpu`, the campaign's programs are compiled for it.
    """
    start_jax()
    if target := None if gpu is None else find_gpu(gpu):
        require_compiler()
    inputs = Inputs(load_config(config, overrides))
    if target and inputs.forecaster:
        raise InputError("hpcda does not compile a Forecaster, so it cannot size one. Omit --gpu.")
    inputs.examine()
    counts, shape = inputs.observing.counts(), Shape.of(inputs.config.slurm)
    disk = disk_bytes(inputs, int(counts.to_numpy().sum()))  # which also checks [output]
    print(_describe_inputs(inputs), _describe_counts(inputs, counts), sep="\n\n", flush=True)

    assimilated = counts["used"] + counts["averaged"]
    cycle = int(assimilated.idxmax())  # every observed cycle has the same shapes
    work = Work(inputs, cycle)
    ranks, devices = shape.ranks, shape.devices
    on_gpu = fit(inputs, cycle, target, devices) if target else None
    sampling = max(on_gpu.sampling.values()) if on_gpu else work.batch_bytes()
    memory = {"sampling": sampling, "particles": ensemble_bytes(inputs, ranks)}
    host = host_bytes(inputs, None if on_gpu else sampling)
    try:
        flop = campaign_flop(inputs.config, work, int((assimilated > 0).sum()))
    except UnknownCost:
        flop = {}

    backend = "GPU" if on_gpu else jax.default_backend().upper()
    print(
        "\nEstimates",
        _describe_parts(f"Memory per device, of {devices} (compiled for a {backend})", memory, "B"),
        _describe_parts(f"Host memory per rank, of {ranks}", host, "B"),
        _describe_parts("Disk", disk, "B"),
        _describe_parts("Work", flop, "FLOP")
        if flop
        else "Work: unknown, for the model's while loop",
        sep="\n",
    )
    if inputs.forecaster:
        print("These leave out the forecaster's own memory and work. hpcda.check_model tries it.")
    fits = None
    if on_gpu:
        fits, verdict = on_gpu.verdict(memory["particles"])
        print(f"\n{verdict}")
    return Needs(counts, devices, memory, disk, flop, fits, host)


def campaign_flop(config: Config, work: Work, observed_cycles: int) -> dict[str, float]:
    settings, method = config.filter, config.filter.build()
    guided = settings.particles * observed_cycles * method.looks_ahead
    forecasts = (settings.particles + config.free_members) * config.cycles - guided
    forecasts += method.probes * observed_cycles
    return {
        "guided samples": guided * work.guided_flop,
        "look-ahead": guided * work.look_ahead_flop,
        "forecasts": forecasts * work.forecast_flop,
        "Kalman updates": observed_cycles * work.update_flop,
    }


def _describe_inputs(inputs: Inputs) -> str:
    config, (rows, columns, channels) = inputs.config, inputs.layout.shape
    lines = [
        f"The inputs are sound: {config.cycles} cycle(s) from {show(inputs.start)}, with "
        f"{config.filter.particles} particles and {config.free_members} free members "
        f"of {columns} x {rows} points and {channels} channels."
    ]
    if config.observations.files:
        lines.append(f"{inputs.observing.describe()}.")
    return "\n".join(lines)


def _describe_counts(inputs: Inputs, counts: pd.DataFrame) -> str:
    if not counts.to_numpy().any():
        return "There are no observations, so every cycle is a forecast."
    table = counts.loc[:, counts.any() | (counts.columns == "used")].reset_index()
    table.insert(1, "time", [show(inputs.time(cycle)) for cycle in counts.index])
    text = table.to_string(index=False, max_rows=MAX_ROWS)
    return f"Observations per cycle, before the check against the forecast\n{text}"


def _describe_parts(title: str, parts: Mapping[str, float], unit: str) -> str:
    lines = [f"  {name:<16}{_rounded(size, unit)}" for name, size in parts.items() if size]
    return "\n".join([f"{title}: about {_rounded(sum(parts.values()), unit)}", *lines])


def _rounded(size: float, unit: str) -> str:
    """Three digits and a decimal prefix."""
    size, prefixes = float(f"{size:.3g}"), ["", *"kMGTPEZ"]
    while size >= 1000 and len(prefixes) > 1:
        size, prefixes = size / 1000, prefixes[1:]
    return f"{size:.3g} {prefixes[0]}{unit}"
