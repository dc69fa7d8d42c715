"""Fit a small GenCast to a gridded series, resumably."""

import hashlib
import json
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
from pydantic import Field, model_validator

from hpcda.data.gridded import Frames
from hpcda.errors import InputError, RunError, suggest
from hpcda.models.gencast.checkpoint import MAX_MESH_SIZE, Checkpoint, write_checkpoint
from hpcda.models.gencast.model import GenCast
from hpcda.models.gencast.network import Blueprint
from hpcda.models.gencast.scaling import Channels, Scaling
from hpcda.models.gencast.series import Augmentation, Series
from hpcda.models.gencast.settings import Architecture, Compute
from hpcda.models.gencast.training import optimiser, training_step
from hpcda.progress import Progress
from hpcda.validation import Date, Table, validate

_STATE_FILE = "training-state.npz"
_STATE_VERSION = 1
_SAVE_SECONDS = 30


class TrainingOptions(Table):
    """The options of `train`, and the flags of `hpcda train`."""

    steps: int = Field(10000, ge=1, le=10**8, description="updates of the weights")
    batch: int = Field(4, ge=1, le=4096, description="examples in each update")
    learning_rate: float = Field(0.01, gt=0, description="Muon's peak rate")
    weight_decay: float = Field(0.01, ge=0, description="raise it for a short series")
    width: int = Field(48, ge=1, le=4096, description="size of the latent vectors")
    blocks: int = Field(3, ge=1, le=99, description="transformer blocks")
    heads: int = Field(2, ge=1, description="attention heads; they must divide the width")
    hops: int = Field(3, ge=1, le=1024, description="reach of the attention, in mesh edges")
    mesh: int = Field(3, ge=0, le=MAX_MESH_SIZE, description="splits of the icosahedron")
    variables: tuple[str, ...] = Field((), description="long names (default: all in the series)")
    until: Date | None = Field(None, description="hold out the frames from this date on")
    clock: bool = Field(False, description="give the network the time of day and of year")
    shift: bool = Field(False, description="turn each example by a random longitude")
    model_error: float = Field(0, ge=0, lt=1, description="other weather mixed into each step")
    input_error: float = Field(0, ge=0, lt=1, description="other weather added to the inputs")
    trust: tuple[str, ...] = Field((), description="variables that get no input error")
    seed: int = Field(0, ge=0, lt=2**31, description="of the first weights, examples and noise")
    license: str = Field("", description="the terms of use to store in the checkpoint")

    @model_validator(mode="after")
    def _heads_divide_width(self) -> Self:
        if self.width % self.heads:
            raise ValueError(f"{self.heads} heads do not divide a width of {self.width}")
        return self


def train(series: str | Path, out: str | Path, **options: Any) -> Path:
    """Train on `series`, or go on from where `out` stopped, and return the checkpoint's path.

    `out` gets `checkpoint.npz` and the four statistics files, in the official formats.
    """
    chosen, out = validate(TrainingOptions, options, "training options"), Path(out)
    until = np.datetime64(chosen.until) if chosen.until else None
    examples = Series.load(Frames.open(Path(series)), chosen.variables, until)
    if chosen.shift and (chosen.clock or examples.static.size):
        raise InputError("--shift would misplace the clock and static fields. Use it without them.")
    for name in set(chosen.trust) - set(examples.layout.variables):
        raise InputError(f"--trust has {name!r}. {suggest(name, examples.layout.variables)}")
    augmentation = Augmentation(chosen.model_error, chosen.input_error, chosen.trust, chosen.shift)
    identity = chosen.model_dump(mode="json") | {
        "series": hashlib.sha256(examples.states.data).hexdigest()[:16]
    }
    saved = _read_state(out, identity)

    statistics, task = examples.statistics(), examples.task(chosen.clock)
    channels = Channels.of(task, statistics, examples.layout.globe)
    architecture = Architecture(
        chosen.width, chosen.blocks, chosen.heads, chosen.hops, 2 * chosen.width, chosen.mesh
    )
    key = jax.random.key(chosen.seed)
    blueprint = Blueprint(architecture, *channels.features(), Compute())
    weights = jax.jit(Blueprint.initialise, static_argnums=0)(blueprint, key)
    description = f"Trained by hpcda on {Path(series).name} with {json.dumps(identity)}"
    checkpoint = Checkpoint(weights, architecture, task, description, chosen.license)
    model = GenCast.build(checkpoint, Scaling.of(channels, statistics, examples.static))

    updater = optimiser(chosen.steps, chosen.learning_rate, chosen.weight_decay)
    start, state = 0, jax.jit(updater.init)(weights)
    if saved:
        start, leaves = saved
        weights, state = jax.tree.unflatten(jax.tree.structure((weights, state)), leaves)
    model = jax.device_put(replace(model, weights=weights))

    losses, last_save = [], time.monotonic()
    with Progress(chosen.steps, "step", done=start) as progress:
        for step in range(start, chosen.steps):
            generator = np.random.default_rng([chosen.seed, step])
            batch = examples.draw(generator, chosen.batch, augmentation)
            step_key = jax.random.fold_in(key, step)
            model, state, loss = training_step(updater, step_key, model, state, *batch)
            losses.append(float(loss))
            if not np.isfinite(losses[-1]):
                raise RunError(f"The loss is not finite at step {step}. Lower --learning-rate.")
            progress.advance()
            if time.monotonic() - last_save > _SAVE_SECONDS or step + 1 == chosen.steps:
                _write_state(out, identity, step + 1, (model.weights, state))
                progress.report(f"step {step + 1}/{chosen.steps}  loss {np.mean(losses):.4f}")
                losses, last_save = [], time.monotonic()

    statistics.write(out)
    write_checkpoint(out / "checkpoint.npz", replace(checkpoint, weights=model.weights))
    return out / "checkpoint.npz"


def _read_state(out: Path, identity: dict[str, Any]) -> tuple[int, list[np.ndarray]] | None:
    """The steps done in `out` and the arrays after them. It makes the folder if there is none."""
    path = out / _STATE_FILE
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {out} ({error.strerror}). Choose another --out.") from error
    if not path.exists():
        if (out / "checkpoint.npz").exists():
            raise InputError(f"{out} already holds a checkpoint. Choose another --out.")
        return None
    try:
        with np.load(path, allow_pickle=False) as saved:
            record = json.loads(saved["record"].item())
            leaves = [saved[f"arr_{index}"] for index in range(len(saved.files) - 1)]
    except Exception as error:
        raise InputError(f"{path} is damaged ({error}). Delete it to start again.") from error
    if record["version"] != _STATE_VERSION:
        raise InputError(f"{path} is from a newer hpcda. Upgrade hpcda.")
    changes = [
        f"{name} was {value} and is now {identity[name]}"
        for name, value in record["identity"].items()
        if value != identity[name]
    ]
    if changes:
        raise InputError(
            f"{out} holds another training: {'; '.join(changes)}. "
            "Restore the options, or choose another --out."
        )
    return record["step"], leaves


def _write_state(out: Path, identity: dict[str, Any], step: int, arrays: Any) -> None:
    record = json.dumps({"version": _STATE_VERSION, "identity": identity, "step": step})
    unfinished = out / f".{_STATE_FILE}"
    np.savez(unfinished, *jax.tree.leaves(arrays), record=record)
    unfinished.replace(out / _STATE_FILE)
