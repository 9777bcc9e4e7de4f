import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.tree_util import Partial

import pajax
from experiments import calibration
from tests.reference import FALSE_ALARM

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize(("sweeps", "least", "most"), [(2, 0, 0.1), (3, 0, 0.1), (10, 0.5, 1)])
def test_a_part_of_the_calibration(sweeps, least, most):
    for cell in calibration.row(calibration.ferromagnet(32, 45), sweeps, seed=1000 + sweeps, pool=96).values():
        assert cell.honest(FALSE_ALARM) and cell.lenient(FALSE_ALARM) and least <= cell.passed.mean() <= most


@pytest.mark.slow
def test_clusters_that_forget_quickly_need_fewer_families():
    cells = calibration.row(calibration.with_clusters(20, 40)._replace(population=160), 4, seed=7, pool=96)
    assert cells[2].share.min() > 1 / 25 and not cells[1].passed.any()
    assert all(cells[size].honest(FALSE_ALARM) and cells[size].passed.mean() > 0.7 for size in (2, 3, 8))


def log_density(x, beta):
    return -(x**2 + 10 * beta * (x - 1) ** 2) / 2


def exact_draw(beta, key):
    return (10 * beta + jnp.sqrt(1 + 10 * beta) * jax.random.normal(key)) / (1 + 10 * beta)


def scaled_move(factor, key, x, beta):
    return pajax.random_walk(log_density, 1.0)(key, x, factor * beta)


def annealed(sampled_at, move_factor):
    sample, move = Partial(exact_draw, sampled_at), Partial(scaled_move, move_factor)
    target = pajax.Target(sample=sample, log_density=log_density, move=move, observables={"x": jnp.asarray})
    return pajax.ensemble(KEY, target, np.linspace(0.1, 1, 19), runs=16, population=4000, sweeps=5)


@pytest.mark.parametrize(("sampled_at", "move_factor"), [(0.0, 1.0), (0.1, 0.7), (0.1, 1.4)])
def test_a_wrong_sample_or_move_shows_as_drift(sampled_at, move_factor):
    runs = annealed(sampled_at, move_factor)
    for some in (runs, runs[:2], runs[0]):
        (finding,) = pajax.diagnose(some).findings
        assert (finding.kind, finding.remedy) == ("wrong_move", "check") and finding.steps[-1] == 18
        assert "Check that sample" in finding and pajax.estimate(some).doubtful[-1]


def test_the_right_ones_pass_unmarked():
    runs = annealed(0.1, 1.0)
    assert pajax.diagnose(runs).ok and pajax.diagnose(runs[:, None]).ok and "*" not in pajax.estimate(runs).table()


def test_a_collapse_marks_the_betas_before_it_in_tables_and_plots():
    runs = jax.device_get(annealed(0.1, 1.0))
    runs = dataclasses.replace(runs, rho_t=np.where(np.arange(19) < 15, runs.rho_t, 1000))
    estimates = pajax.estimate(runs)
    assert np.flatnonzero(estimates.doubtful).tolist() == list(range(13, 19))
    np.testing.assert_array_equal(jax.jit(pajax.estimate)(runs).doubtful, estimates.doubtful)
    assert (
        "From beta = 0.85 on" in str(pajax.diagnose(runs)) and "from beta = 0.75 on" in pajax.diagnose(runs).findings[0]
    )
    header, *rows = estimates.table().splitlines()
    assert "* doubtful" in header and [row.endswith("*") for row in rows] == estimates.doubtful.tolist()
    (shade,) = pajax.plot.thermodynamics(estimates, "x").patches
    assert (shade.get_x(), shade.get_width()) == pytest.approx((0.725, 0.275))
    plt.close("all")


@pytest.mark.slow
def test_a_first_order_transition_is_named_with_its_own_remedy():
    runs = pajax.ensemble(KEY, pajax.potts((12, 12), 10), np.linspace(0, 1.6, 81), runs=4, population=2000, sweeps=10)
    finding = pajax.diagnose(runs).findings[0]
    assert (finding.kind, finding.remedy) == ("first_order", "ceiling")
