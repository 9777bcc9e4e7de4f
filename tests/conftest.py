import gc
from pathlib import Path

import jax
import matplotlib
import pytest

from pajax._arrays import enable_x64
from pajax.execution import devices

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
    """Each compiled program holds hundreds of memory maps, and Linux ends a process that has 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        devices._compiled.cache_clear()
        gc.collect()
