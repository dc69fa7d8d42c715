"""Run the `paper` preset's whole path at 1°, with all 84 channels, on a narrow random network.

python benchmarks/paper_path.py

The stand-ins take the official files' places in a temporary cache. Only the numbers of particles,
steps and cycles differ from the preset's.
"""

import argparse
import json
import os
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import official
import xarray as xr

import hpcda
from hpcda.models.gencast import stand_ins
from hpcda.models.gencast.settings import Architecture

NARROW = Architecture(width=16, blocks=1, heads=1, feed_forward=32)
FEW = {"cycles": 2, "filter.particles": 3, "filter.n_eff": [1.5, 2.5], "sampler.steps": 2}


def main() -> None:
    argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_args()
    with tempfile.TemporaryDirectory() as work:
        os.environ["HPCDA_CACHE"] = work
        config, channels = hpcda.load_config("paper", FEW), stand_ins.channels(1)
        official.fill_cache(Path(work), 1, config.cycles + 2, NARROW)

        start = time.perf_counter()
        analysis = xr.open_zarr(hpcda.run(config, Path(work) / "campaign") / "analysis.zarr")
        results = {
            "seconds": round(time.perf_counter() - start),
            "peak_gib": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 2),
            "channels": len(channels.state.channels),
            "observations": int(analysis.observations_used[-1]),
            "n_eff": analysis.n_eff.values.round(2).tolist(),
            "finite": bool(np.isfinite(analysis.temperature).all()),
        }
    print("\n".join(f"{name:<14}{value}" for name, value in results.items()))
    print(json.dumps(results))


if __name__ == "__main__":
    main()
