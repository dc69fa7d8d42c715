import pytest

from fixtures.server import serving


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    with serving(monkeypatch, tmp_path) as buckets:
        yield buckets
