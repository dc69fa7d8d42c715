"""`hpcda ARGUMENTS`, with each rank's wall time and peak memory in every cycle. Linux only.

python benchmarks/cost/probe.py FOLDER pinned|free ARGUMENTS...

Each rank writes `FOLDER/rank-<rank>.json`. `pinned` gives each rank of this node one core.
"""

import json
import os
import re
import sys
import time
from pathlib import Path
from typing import Any


def pin() -> None:
    rank = os.environ.get("MPI_LOCALRANKID") or os.environ.get("OMPI_COMM_WORLD_LOCAL_RANK", "0")
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(rank) % len(cores)]})


def take_peak_bytes() -> int:
    """The most resident memory since the last call."""
    status = Path("/proc/self/status").read_text()
    Path("/proc/self/clear_refs").write_text("5")
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])


def run(folder: Path, arguments: list[str]) -> int:
    # Imported only now, since JAX and NumPy size their thread pools by the cores they may use.
    from hpcda.campaign.run.cycling import CycledEnsemble
    from hpcda.cli import main
    from hpcda.parallel import join_world

    advance, ends, peaks = CycledEnsemble.advance, {}, {}

    def probed(ensemble: CycledEnsemble) -> Any:
        record = advance(ensemble)
        ends[ensemble.cycles] = time.perf_counter()
        peaks[ensemble.cycles] = max(peaks.get(ensemble.cycles, 0), take_peak_bytes())
        return record

    CycledEnsemble.advance = probed
    status = main(arguments)
    cycles = {"ends": list(ends.values()), "peak_bytes": list(peaks.values())}
    (folder / f"rank-{join_world().rank}.json").write_text(json.dumps(cycles))
    return status


if __name__ == "__main__":
    if sys.argv[2] == "pinned":
        pin()
    sys.exit(run(Path(sys.argv[1]), sys.argv[3:]))
