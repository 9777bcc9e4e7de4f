import dataclasses

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import pajax
from pajax.analysis.sizes import fits
from pajax.analysis.sizes.curves import Curve
from pajax.analysis.thermal import blurring
from pajax.simulation.result import in_doubt
from tests.reference import FALSE_ALARM, all_states, assert_agrees, boltzmann, lattice_energies

KEY, CRITICAL, SIZES = jax.random.key(0), np.log(1 + 2**0.5) / 2, (8, 16, 32)


def synthetic(generator, correction=0.0, runs=40):
    """Curves for β_c = 1 and ν = 0.8, from runs whose noise is correlated over half the window."""
    curves = []
    for size in SIZES:
        betas = 1 + np.linspace(-0.5, 0.5, 21) * size**-1.25
        truth = 0.5 + 0.3 * np.tanh((betas - 1) * size**1.25 / 2) + correction / size
        covariance = 1e-4 * np.exp(-abs(np.subtract.outer(np.arange(21), np.arange(21))) / 10)
        each = generator.multivariate_normal(truth, covariance, runs)
        values, deviations = (
            pajax.Measurement(each.mean(0), scipy.stats.sem(each)),
            (each - each.mean(0)) / np.sqrt(runs * (runs - 1)),
        )
        curves.append(Curve(size, betas, values, np.zeros(21, bool), size, truth, deviations))
    return fits.points_of(SIZES, curves)


@pytest.mark.parametrize(("correction", "omega"), [(0, None), (0.3, 1)])
def test_the_errors_cover_the_truth_with_correlated_noise(correction, omega):
    generator = np.random.default_rng(0)
    found = [fits.fitted(synthetic(generator, correction), 1.001, 0.5, omega, False) for _ in range(150)]
    for name, truth in (("beta", 1), ("nu", 0.8)):
        pulls = np.array([(getattr(fit, name).value - truth) / getattr(fit, name).error for fit in found])
        # The variance of Student's t for 39 degrees of freedom is 39 / 37.
        assert FALSE_ALARM / 2 < scipy.stats.chi2.cdf((pulls**2).sum() * 37 / 39, 150) < 1 - FALSE_ALARM / 2
    assert np.mean([fit.chi_square for fit in found]) == pytest.approx(1, abs=0.2)
    assert scipy.stats.binom.sf(sum(fit.doubtful for fit in found) - 1, 150, 0.02) > FALSE_ALARM


def test_a_form_that_does_not_fit_is_doubted():
    points = synthetic(np.random.default_rng(0))
    fit = fits.fitted(points._replace(values=points.values + 0.02 * (points.sizes == 16)), 1, 0.5, None, False)
    assert fit.doubtful and fit.chi_square > 5 and "Doubtful" in str(fit)


@pytest.mark.slow
def test_the_ising_critical_point_from_simulate():
    def simulated(side):
        betas = CRITICAL + np.linspace(-0.3, 0.3, 9) / side
        return pajax.simulate(
            jax.random.key(side), pajax.ferromagnet((side, side)), betas, errors={"binder": 0.002}, progress=False
        )

    def ratio(averages):
        return averages.mean("magnetization") ** 2 / averages.moment("magnetization", 2)

    results = {side: simulated(side) for side in (12, 18, 28)}
    for quantity in ("binder", ratio):
        fit = pajax.scaling_fit(results, quantity, omega=1.75)
        assert_agrees(fit.beta, CRITICAL, 64)
        assert_agrees(fit.nu, 1, 64)
        assert fit.nu.error < 0.2 and fit.beta.error < 0.003
    assert (
        len(pajax.plot.collapse(fit).containers) == 3
        and pajax.crossing(results[12], results[28], ratio).beta.error < 0.002
    )
    with pytest.raises(ValueError, match="does not overtake"):
        pajax.scaling_fit(results, lambda averages: averages.mean("magnetization"))
    with pytest.raises(ValueError, match="three or more"):
        pajax.scaling_fit({12: results[12], 18: results[18]})


@pytest.mark.slow
def test_the_peak_of_the_heat_capacity_and_its_errors():
    model = pajax.ferromagnet((8, 8))
    exact = scipy.optimize.minimize_scalar(lambda b: -pajax.exact.solve(model, b).heat_capacity, bounds=(0.3, 0.5))
    runs = pajax.ensemble(KEY, model, np.linspace(0, 0.6, 13), runs=192, population=500, sweeps=5)
    found = [pajax.peak(runs[first : first + 12]) for first in range(0, 192, 12)]
    for name, truth in (("beta", exact.x), ("height", -exact.fun)):
        pulls = np.array([(getattr(each, name).value - truth) / getattr(each, name).error for each in found])
        assert FALSE_ALARM / 2 < scipy.stats.chi2.cdf((pulls**2).sum() * 9 / 11, 16) < 1 - FALSE_ALARM / 2
    assert_agrees(pajax.peak(runs[0]).beta, exact.x, 62)
    with pytest.raises(ValueError, match="at the edge"):
        pajax.peak(runs[:4], window=(0.1, 0.3))


def coupled(side):
    grid = pajax.lattice((side, side))
    return pajax.hamiltonian(grid, spins=(-1, 1), terms={"j": pajax.Term(grid.edges, lambda s, t: -s * t)})


def exact_binder(side, coupling):
    states = all_states(side**2)
    chances = boltzmann(lattice_energies(np.ones((2, side, side)), states), coupling)
    return 1 - chances @ states.sum(1) ** 4.0 / (3 * (chances @ states.sum(1) ** 2.0) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("points", "plane"), [([0.2, 0.4, 0.6, 0.8], True), ([0.3, 0.6], False)])
def test_few_points_are_reweighted_or_else_their_distance_counts_in_the_error(points, plane):
    where = {"betas": 1.0, "strengths": {"j": points}} if plane else {"betas": points}
    both = [pajax.simulate(jax.random.key(side), coupled(side), **where, errors={"binder": 0.002}) for side in (2, 4)]
    exact = scipy.optimize.brentq(lambda j: exact_binder(2, j) - exact_binder(4, j), 0.3, 0.6)
    top = scipy.optimize.minimize_scalar(lambda j: -pajax.exact.solve(coupled(4), j).heat_capacity, bounds=(0.3, 0.6))
    assert exact == pytest.approx(0.4765, abs=1e-4)
    for results, most in ((both, 0.02), ([each.estimates for each in both], 0.2)):
        found = pajax.crossing(*results, "binder")
        assert_agrees(found.location, exact, 8)
        assert_agrees(found.value, exact_binder(4, exact), 8)
        assert found.location.error < most and not found.doubtful
        if plane:
            found = pajax.peak(results[1])
            assert_agrees(found.location, top.x, 8)
            assert_agrees(found.height, -top.fun, 8)
            assert found.location.error < most and found.doubtful == (results is not both)
    doubted = dataclasses.replace(both[1], estimates=in_doubt(both[1].estimates, True))
    assert pajax.crossing(both[0], doubted, "binder").doubtful


def test_a_parabola_through_precise_points_has_its_own_error():
    model, betas = coupled(4), np.linspace(0, 0.7, 11)
    found = pajax.estimate(pajax.ensemble(KEY, model, betas, runs=16, population=2**16, sweeps=2))
    exact = scipy.optimize.minimize_scalar(lambda b: -pajax.exact.solve(model, b).heat_capacity, bounds=(0.3, 0.6))
    top = pajax.peak(found)
    assert_agrees(top.beta, exact.x, 16)
    assert_agrees(top.height, -exact.fun, 16)
    assert top.beta.error < 0.02 and not top.doubtful


def test_wide_bins_widen_every_error_and_narrow_ones_need_no_single_replicas():
    model, betas = pajax.spin_glass(np.random.default_rng(0).normal(size=(2, 4, 4))), np.linspace(0, 3, 16)
    wide, narrow = (
        jax.device_get(pajax.ensemble(KEY, model, betas, runs=16, population=2000, sweeps=2, energy_bins=bins))
        for bins in (24, 1024)
    )
    with np.errstate(all="ignore"):
        assert abs(blurring.blur(narrow, betas[1:], 0)[0]).max() < 1e-4
        assert abs(blurring.sharp_pool(wide, betas[2:3], 8192).blur) > 1e-4
    found = pajax.reweight(wide, betas[2:3])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blurring, "blur", lambda runs, betas, step: np.array([[0, 1e-3], [0, 1.0]]))
        blurred = pajax.reweight(wide, betas[2:3])
    assert 16 * blurred.derive(lambda a: a.mean("energy")).error == pytest.approx(1, rel=0.01)
    assert (
        blurred.derive(lambda a: a.moment("energy", 2)).error > 20 * found.derive(lambda a: a.moment("energy", 2)).error
    )


@pytest.mark.slow
def test_sizes_may_be_dicts_along_a_parameter_of_the_disorder():
    """Here p only scales the bonds, and β = 2p follows it. So the order sets in where 2 p² is Onsager's β_c."""

    def result(side, p, number):
        model, betas = pajax.ferromagnet((side, side), coupling=p, update="wolff"), np.linspace(0, 2 * p, 21)
        runs = pajax.ensemble(jax.random.key(100 * side + number), model, betas, runs=8, population=1024, sweeps=4)
        return pajax.reweight(runs, betas[-1:])

    values = (CRITICAL / 2) ** 0.5 * np.array([1.03, 0.97, 1, 0.985, 1.015])
    sizes = {side: {p: result(side, p, number) for number, p in enumerate(values)} for side in (8, 12, 16)}
    for found in (pajax.crossing(sizes[16], sizes[8], "binder"), pajax.scaling_fit(sizes, "binder")):
        assert_agrees(found.location, values[2], 8)
        assert found.beta.value == pytest.approx(2 * found.location.value)
    assert pajax.plot.scaling(sizes, "binder").get_xlabel() == "$p$"
    with pytest.raises(ValueError, match="parameter that varies: p and beta"):
        pajax.crossing(sizes[8], sizes[16][values[0]], "binder")
    with pytest.raises(ValueError, match="is one size, but has 144 and 64 spins"):
        pajax.crossing(sizes[8] | {0.1: sizes[12][values[0]]}, sizes[16], "binder")
