import pytest

from tests.slurm.cluster import running_cluster


@pytest.fixture(scope="session")
def cluster():
    with running_cluster() as started:
        yield started
