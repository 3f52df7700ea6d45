import os

import pytest
from threadpoolctl import threadpool_limits

import helpers


def pytest_collection_modifyitems(items):
    """Files with slow tests go first, so that quick ones even out the workers' ends."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(scope="session")
def unavailable():
    """Call it to skip, except in CI, which provides everything."""
    return pytest.fail if os.environ.get("CI") == "true" else pytest.skip


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def shared(unavailable):
    """The folder of public data that is kept beside the checkout."""
    folder = helpers.ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        unavailable(f"the public data is not in {folder}")
    return folder


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def study(here):
    """A working directory that holds the small study's files."""
    helpers.write_study(here)
    return here
