import jax
import matplotlib
import pytest

from pajax._arrays import enable_x64

jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")


@pytest.fixture
def x64():
    with enable_x64(True):
        yield
