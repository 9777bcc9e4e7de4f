from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pajax

RUNS = pajax.load(Path(__file__).parent / "io/formats/version-1-spins.npz")


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def test_thermodynamics(ax):
    estimates, exact = pajax.estimate(RUNS), pajax.exact.solve(pajax.ferromagnet((3, 4)), RUNS.betas[0])
    assert pajax.plot.thermodynamics(estimates, "energy", exact=exact, ax=ax) is ax
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], [estimates.energy.value, exact.energy])
    assert (
        ax.collections[0].get_paths()[0].vertices[:, 1].max() == (estimates.energy.value + estimates.energy.error).max()
    )
    assert pajax.plot.thermodynamics(RUNS, "free_energy") is not ax
    with pytest.raises(ValueError, match="quantity must be one of"):
        pajax.plot.thermodynamics(estimates, "pressure")


def test_weights(ax):
    np.testing.assert_allclose(sum(line.get_ydata() for line in pajax.plot.weights(RUNS, ax=ax).lines[:-1]), 1)


def test_families(ax):
    np.testing.assert_allclose(
        pajax.plot.families(RUNS[0], ax=ax).lines[1].get_ydata(), RUNS.rho_t[0] / RUNS.population_size[0]
    )


def test_overlap_is_a_density(ax):
    line = pajax.plot.overlap(pajax.overlap(RUNS), beta=0.3, ax=ax).lines[0]
    assert line.get_ydata().sum() * 2 / 12 == pytest.approx(1)


def test_spins(ax):
    np.testing.assert_array_equal(
        pajax.plot.spins(RUNS, ax=ax).images[0].get_array(), RUNS.best_state[RUNS.best_energy.argmin()]
    )
