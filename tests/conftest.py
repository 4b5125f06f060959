import contextlib
import fcntl
import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401 - must load before any test imports dolfinx

import pytest

from am_fenics.errors import ModelWarning


def pytest_collection_modifyitems(items):
    """Files that start ranks come last. Each start waits for the other worker, whose tests are then short."""
    start_ranks = {item.path for item in items if {"launch", "on_all_cores"} & set(item.fixturenames)}
    items.sort(key=lambda item: (item.path in start_ranks, item.path.parent.name != "model"))


@pytest.fixture
def quiet():
    """Short test runs end while the part is still warm."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        yield


@pytest.fixture(scope="session")
def cores(tmp_path_factory, worker_id):
    """A lock that the workers share. Ranks spin while they wait, so a run on several takes it for itself."""
    folder = tmp_path_factory.getbasetemp()
    with open((folder if worker_id == "master" else folder.parent) / "cores.lock", "a") as file:
        yield file


@pytest.fixture(autouse=True)
def share_of_the_cores(cores):
    fcntl.flock(cores, fcntl.LOCK_SH)
    yield
    fcntl.flock(cores, fcntl.LOCK_UN)


@pytest.fixture(scope="session")
def on_all_cores(cores):
    """A context in which no other worker's test runs."""

    @contextlib.contextmanager
    def alone():
        fcntl.flock(cores, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(cores, fcntl.LOCK_SH)

    return alone


@pytest.fixture(scope="session")
def launch(cores):
    """Start a Python script on some ranks, and return the finished process."""
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")

    def run(ranks, *arguments, timeout=240):
        command = [mpirun, "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, arguments)]
        fcntl.flock(cores, fcntl.LOCK_EX if ranks > 1 else fcntl.LOCK_SH)
        try:
            return subprocess.run(command, capture_output=True, text=True, timeout=timeout)
        finally:
            fcntl.flock(cores, fcntl.LOCK_SH)

    return run


@pytest.fixture(scope="session")
def answer_on(launch):
    """The JSON that a script prints on some ranks."""

    def run(ranks, *arguments):
        done = launch(ranks, *arguments)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run
