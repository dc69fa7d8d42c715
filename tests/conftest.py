import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("hpcda", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("hpcda")

SHARED = Path(os.environ.get("HPCDA_SHARED", Path(__file__).parents[2] / "shared"))


def shared_folder(name):
    if not (SHARED / name).is_dir():
        pytest.skip(f"needs the reference files in {SHARED / name} (set HPCDA_SHARED to move them)")
    return SHARED / name


@pytest.fixture(scope="session")
def conformance():
    return shared_folder("conformance")


@pytest.fixture(scope="session")
def real_data():
    return shared_folder("data")
