import gc
import os
from unittest import mock

import jax
import matplotlib
import pytest

from pajax._arrays import enable_x64
from tests.reference import release_programs

jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")

# The tests' own programs compile as quickly as pajax's. Fresh interpreters, as for the manual, keep XLA's defaults.
if jax.__version_info__[:2] == (0, 10):  # XLA ends a process that names a flag which it does not know
    quickly = "--xla_cpu_use_fusion_emitters=false"
    with mock.patch.dict(os.environ, XLA_FLAGS=f"{quickly} {os.environ.get('XLA_FLAGS', '')}"):
        jax.devices()


# These compile many programs that do little work, and without LLVM's optimisations compile in half the time.
LITTLE_WORK = """acceptance debugging_modes drawn_calls drawn_models from_terms functions gradients hamiltonians
dense native parameters precision released_checkpoints several_sites spins"""
UNOPTIMISED = "jax_disable_most_optimizations"


def pytest_collection_finish():
    """Tracing makes many objects, and Python would search all older ones for garbage again and again."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)


@pytest.fixture(autouse=True, scope="module")
def optimisation(request):
    """The two kinds of program round differently, so no test may get both."""
    if (wanted := request.path.stem.removeprefix("test_") in LITTLE_WORK.split()) != jax.config.values[UNOPTIMISED]:
        release_programs(0)
        jax.config.update(UNOPTIMISED, wanted)


@pytest.fixture
def x64():
    with enable_x64(True):
        yield


@pytest.fixture(params=["native", "xla"])
def engine(request, monkeypatch):
    monkeypatch.setenv("PAJAX_ENGINE", request.param)
    return request.param


@pytest.fixture
def on_xla(monkeypatch):
    monkeypatch.setenv("PAJAX_ENGINE", "xla")


@pytest.fixture(autouse=True)
def room_for_programs():
    release_programs()
