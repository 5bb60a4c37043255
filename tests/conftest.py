import os
from pathlib import Path

# Test workers share the cores, and BLAS threads that wait for each other are very slow.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public test sets. Tests that ask for it are skipped when it is absent."""
    folder = Path(os.environ.get("FBHF_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public test sets are not here; set FBHF_DATA")
    return folder


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def pytest_addoption(parser):
    parser.addoption("--random-models", type=int, default=300, metavar="N", help="how many random models to check")
