"""How long PREPBUFR of a million values takes to read. The target is two minutes.

python -m benchmarks.cost.prepbufr_speed [FILE]... [--values N]

The files are joined, and repeated until they give that many values: a global file is read once.
The default is the real file of surface reports in $HPCDA_SHARED/data.
"""

import argparse
import json
import logging
import math
import resource
import tempfile
import time
from pathlib import Path

from fixtures.environment import SHARED
from hpcda.observations.readers import read_observations

SURFACE = SHARED / "data" / "observations" / "rap.t06z.adpsfc.prepbufr.tm00"


def measure(paths: list[Path], values: int) -> dict[str, float]:
    repeats = math.ceil(values / len(read_observations(*paths)))
    with tempfile.TemporaryDirectory() as folder:
        joined = Path(folder) / "prepbufr"
        size = joined.write_bytes(repeats * b"".join(path.read_bytes() for path in paths))
        start = time.process_time()
        count = len(read_observations(joined))
        seconds = time.process_time() - start
    return {
        "repeats": repeats,
        "MB": size / 1e6,
        "values": count,
        "CPU s": seconds,
        "CPU s / million": seconds * 1e6 / count,
        "peak GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, default=[SURFACE])
    parser.add_argument("--values", type=int, default=1_000_000)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    figures = measure(options.files, options.values)
    for name, figure in figures.items():
        print(f"{name:<16}{figure:>14,.2f}")
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
