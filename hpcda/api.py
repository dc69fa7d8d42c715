"""A whole campaign in one call."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcda.campaign.config import Config
from hpcda.campaign.loading import load_config
from hpcda.campaign.record import CONFIG_FILE, RECORD_FILE
from hpcda.campaign.run import run_campaign
from hpcda.parallel import join_world
from hpcda.verification.summary import format_summary, summarise


def run(
    config: str | Path | Config,
    out: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Path:
    """Run a campaign, or go on with the one in `out`, and return its folder.

    `config` is a TOML file, a preset's name or a loaded config. Under mpiexec or srun, every rank
    makes the same call.
    """
    world = join_world()
    with world.failing_together():
        loaded = world.on_root(lambda: load_config(config, overrides))
        folder = Path(out) if out is not None else default_folder(config)

        def finish() -> None:
            print(f"{format_summary(summarise(folder))}\nResults are in {folder}", flush=True)

        run_campaign(world, loaded, folder, finish)
    return folder


def default_folder(config: str | Path | Config) -> Path:
    """`runs/<the config's name>`; or, for a campaign's own `campaign.toml`, that campaign."""
    path = Path(CONFIG_FILE if isinstance(config, Config) else config)
    if path.name == CONFIG_FILE and (path.parent / RECORD_FILE).exists():
        return path.parent
    return Path("runs") / path.stem
