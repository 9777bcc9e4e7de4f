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
