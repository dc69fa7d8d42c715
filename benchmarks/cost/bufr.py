"""How fast BUFR is read, beside the time that ecCodes takes just to unpack the same messages.

python -m benchmarks.cost.bufr FILE...
"""

import argparse
import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import eccodes

from hpcda.observations.readers import read_observations

REPEATS = 3


def unpack(path: Path) -> None:
    with path.open("rb") as file:
        while (handle := eccodes.codes_bufr_new_from_file(file)) is not None:
            eccodes.codes_set(handle, "skipExtraKeyAttributes", 1)
            eccodes.codes_set(handle, "unpack", 1)
            eccodes.codes_release(handle)


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    results = {}
    print(f"{'File':24}{'Rows':>9}{'Read, s':>9}{'Rows/s':>9}{'Unpack, s':>11}")
    for path in parser.parse_args().files:
        rows = len(read_observations(path))
        read, unpacked = (
            min(cpu_seconds(partial(work, path)) for _ in range(REPEATS))
            for work in (read_observations, unpack)
        )
        print(f"{path.name:24}{rows:9,}{read:9.2f}{rows / read:9,.0f}{unpacked:11.2f}")
        results[path.name] = {"rows": rows, "read_seconds": read, "unpack_seconds": unpacked}
    print(json.dumps(results))


if __name__ == "__main__":
    main()
