"""A whole campaign in one call.

Each function imports what it needs: `run` must hear signals while JAX loads, and `status` must
not wait for it.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcda.campaign.signals import listening
from hpcda.errors import InputError

if TYPE_CHECKING:
    from hpcda.campaign.config import Config
    from hpcda.campaign.status import Status
    from hpcda.campaign.submission import Submission


def run(
    config: str | Path | Config,
    out: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Path:
    """Run a campaign, or go on with the one in `out`, and return its folder.

    `config` is a TOML file, a preset's name or a loaded config. Under mpiexec or srun, every rank
    makes the same call. SIGTERM, SIGUSR1 or SIGUSR2 ends it with Stopped, and requeues a Slurm job.
    """
    with listening() as request:
        from hpcda.campaign.loading import load_config
        from hpcda.campaign.run import run_campaign
        from hpcda.parallel import join_world

        world = join_world()
        with world.failing_together():
            loaded = world.on_root(lambda: load_config(config, overrides))
            folder = Path(out) if out is not None else default_folder(config)

            def finish() -> None:
                report(folder)
                print(f"Results are in {folder}", flush=True)

            run_campaign(world, loaded, folder, request, finish)
    return folder


def submit(
    config: str | Path | Config,
    out: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    dry_run: bool = False,
) -> Submission:
    """Check a campaign's inputs, and queue it on Slurm as its `[slurm]` table says.

    The arguments are those of `run`. A dry run makes the script, but writes and submits nothing.
    """
    from hpcda.campaign.loading import load_config
    from hpcda.campaign.submission import submit_campaign

    folder = Path(out) if out is not None else default_folder(config)
    return submit_campaign(load_config(config, overrides), folder, dry_run)


def status(folder: str | Path) -> Status:
    """How far the campaign in `folder` has come, and what its Slurm job is doing."""
    from hpcda.campaign.status import read_status

    return read_status(Path(folder))


def report(folder: str | Path) -> dict[str, Any]:
    """Score the last complete cycle: print the table, write `summary.json` and return it."""
    from hpcda.campaign.status import completed_cycles
    from hpcda.verification.summary import format_summary, summarise

    done = completed_cycles(Path(folder))
    if min(done) == 0:
        raise InputError(f"{folder} has no complete cycle yet. `hpcda status` shows its progress.")
    if min(done) < max(done):
        raise InputError(
            f"The free ensemble in {folder} is still in cycle {max(done)}. "
            "Try again when `hpcda status` counts that cycle as done."
        )
    summary = summarise(Path(folder))
    print(format_summary(summary), flush=True)
    return summary


def smooth(folder: str | Path, lag: int = 3, *, trace: bool = False) -> Path:
    """Estimate each cycle from the next `lag` cycles' observations too. Returns the new store.

    `trace` gives the baseline instead, the ancestors of the members `lag` cycles later. Under
    mpiexec or srun, every rank makes the same call.
    """
    from hpcda.campaign.smoothing import smooth_campaign
    from hpcda.parallel import join_world

    world = join_world()
    with world.failing_together():
        store = smooth_campaign(world, Path(folder), lag, trace)
        if world.is_root:
            print(f"The reanalysis is in {store}", flush=True)
    return store


def default_folder(config: str | Path | Config) -> Path:
    """`runs/<the config's name>`; or, for a campaign's own `campaign.toml`, that campaign."""
    from hpcda.campaign.record import CONFIG_FILE, RECORD_FILE

    path = Path(config if isinstance(config, str | Path) else CONFIG_FILE)
    if path.name == CONFIG_FILE and (path.parent / RECORD_FILE).exists():
        return path.parent
    return Path("runs") / path.stem
