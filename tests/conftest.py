import jax
import matplotlib
import pytest

from pajax._arrays import enable_x64
from tests.reference import release_programs

jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")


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
