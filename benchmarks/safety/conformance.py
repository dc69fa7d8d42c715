"""Run a conformance case through hpcda, and print each key's relative error.

python -m benchmarks.safety.conformance CASE_DIR [--write FILE.npz] [--attention fused]
"""

import argparse
import json
import sys
from pathlib import Path
from typing import get_args

import numpy as np

from fixtures.conformance import TOLERANCES, Case
from fixtures.environment import SHARED
from hpcda.errors import HpcdaError
from hpcda.models.gencast import Compute
from hpcda.models.gencast.settings import Attention, Precision


def find_statistics(case: Path) -> Path:
    candidates = [
        folder / "stats" for folder in (case, case.resolve().parent, SHARED / "conformance")
    ]
    return next((folder for folder in candidates if folder.is_dir()), candidates[1])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", type=Path, metavar="CASE_DIR")
    parser.add_argument("--write", type=Path, metavar="FILE.npz", help="save what was computed")
    parser.add_argument("--stats", type=Path, help="default: stats/ in or beside the case")
    parser.add_argument("--precision", choices=get_args(Precision), default="float32")
    parser.add_argument("--attention", choices=get_args(Attention), default="plain")
    arguments = parser.parse_args()

    stats = arguments.stats or find_statistics(arguments.case)
    if arguments.write:
        arguments.write.parent.mkdir(parents=True, exist_ok=True)
    try:
        compute = Compute(arguments.precision, attention=arguments.attention)
        case = Case.load(arguments.case, stats, compute)
    except (HpcdaError, FileNotFoundError) as error:
        parser.exit(2, f"{error}\n")
    computed = case.compute()
    if arguments.write:
        np.savez(arguments.write, **computed)

    errors = case.errors(computed)
    passes = {key: error <= TOLERANCES[key] for key, error in errors.items()}
    print(f"{'key':<16}{'error':>10}{'tolerance':>11}")
    for key, error in errors.items():
        print(
            f"{key:<16}{error:>10.1e}{TOLERANCES[key]:>11.0e}  {'ok' if passes[key] else 'FAILS'}"
        )
    print(json.dumps({"case": arguments.case.name, "passed": all(passes.values()), **errors}))
    return 0 if all(passes.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
