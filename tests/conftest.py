from typing import NamedTuple

import pytest
from threadpoolctl import threadpool_limits

from distsi_flower.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The matrices are small, and threads only contend."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def distsi(capsys):
    """Run the command in this process. Any exception that it lets through fails the test."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run
