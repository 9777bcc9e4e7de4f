import re

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import pajax
from experiments import worked_targets
from tests.reference import assert_agrees, assert_thermodynamics

KEY = jax.random.key(0)
BETAS = np.linspace(0, 1, 11)


def estimates_of(target, betas, **options):
    return pajax.estimate(pajax.ensemble(KEY, target, betas, **{"runs": 32, "population": 500, "sweeps": 2, **options}))


@pytest.mark.slow
def test_hard_rods_are_the_tonks_gas():
    packings = np.linspace(0, 0.6, 21)
    estimates = estimates_of(worked_targets.hard_rods(5), packings, resampling="nearest_integer")
    assert_agrees(estimates.log_z[1:], worked_targets.tonks_log_z(5, packings[1:]), 32)
    assert_agrees(estimates.observables["smallest_gap"], packings / 5 + (1 - packings) / 25, 32)


@pytest.mark.slow
def test_evidence_and_mode_weights_of_a_multimodal_posterior():
    data = np.array([1.0, 2.0])
    estimates = estimates_of(worked_targets.squared_parameters(data), np.linspace(0, 1, 31) ** 4, population=2000)
    whole, positive = (np.array([worked_targets.evidence_by_quadrature(y, lower) for y in data]) for lower in (-8, 0))
    assert_agrees(estimates.log_z[-1], np.log(whole).sum(), 32)
    assert_agrees(estimates.observables["positive"][-1], positive / whole, 32)


@pytest.mark.slow
def test_a_pytree_state_from_a_first_beta_above_zero():
    def log_density(state, beta):
        return -beta * (state["a"] ** 2 + (state["b"][0] ** 2).sum()) / 2

    def sample(key):
        draws = jax.random.normal(key, (3,))
        return {"a": draws[0], "b": (draws[1:],)}

    move = pajax.random_walk(log_density, 0.7)
    target = pajax.Target(sample=sample, log_density=log_density, move=move, log_z0=1.5 * np.log(2 * np.pi))
    assert_agrees(estimates_of(target, 1 + BETAS).log_z[1:], 1.5 * np.log(2 * np.pi / (1 + BETAS[1:])), 32)


@pytest.mark.slow
def test_a_blackjax_kernel_as_the_move():
    def move(key, x, beta):
        kernel = blackjax.mala(lambda x: -(0.5 + 3 * beta) * x**2, 0.1)
        return kernel.step(key, kernel.init(x))[0].position

    target = pajax.Target.from_energy(sample=jax.random.normal, energy=lambda x: 3 * x**2, move=move)
    estimates = estimates_of(target, BETAS)
    assert_agrees(estimates.log_z[1:], -np.log1p(6 * BETAS[1:]) / 2, 32)
    assert_agrees(estimates.energy, 3 / (1 + 6 * BETAS), 32)


def _ladder_energy(offset, scale, wall, level):
    return jnp.where(level >= wall, jnp.inf, offset + scale * level)


def _level(key):
    return jax.random.randint(key, (), 0, 8)


def _stay(key, level, beta):
    return level


def ladder(offset=0.0, scale=1.0, wall=8):
    energy = jax.tree_util.Partial(_ladder_energy, np.float32(offset), np.float32(scale), np.int32(wall))
    return pajax.Target.from_energy(sample=_level, energy=energy, move=_stay, log_z0=np.log(8))


def test_an_energy_offset_changes_only_log_z():
    plain, raised = estimates_of(ladder(), BETAS), estimates_of(ladder(offset=1e4), BETAS)
    np.testing.assert_allclose(raised.log_z.value, plain.log_z.value - 1e4 * BETAS, rtol=1e-6)
    np.testing.assert_allclose(raised.energy.value - 1e4, plain.energy.value, atol=1e-5)
    np.testing.assert_allclose(raised.heat_capacity.value, plain.heat_capacity.value, rtol=1e-4)


def test_huge_energies_only_rescale_beta():
    plain, huge = estimates_of(ladder(), BETAS), estimates_of(ladder(scale=2.0**47), BETAS / 2**47)
    np.testing.assert_allclose(huge.heat_capacity.value, plain.heat_capacity.value, rtol=1e-5)
    assert np.isfinite(huge.central_moment("energy", 4).value).all()


def test_forbidden_states_drop_out():
    runs = pajax.ensemble(KEY, ladder(wall=5), BETAS, runs=32, population=500, sweeps=2)
    for estimates in (pajax.estimate(runs), pajax.estimate(runs[0])):
        assert estimates.energy.value[0] == np.inf
    exact = scipy.special.logsumexp(-np.outer(BETAS[1:], np.arange(5)), axis=1)
    assert_agrees(pajax.estimate(runs).log_z[1:], exact, 32)
    assert_agrees(pajax.reweight(runs, BETAS[1:]).log_z, exact, 32)


@pytest.mark.parametrize(("target", "message"), [(ladder(wall=0), "no weight is left"), (ladder(scale=np.nan), "NaN")])
def test_failures_name_the_step_and_keep_the_runs(target, message):
    with pytest.raises(
        pajax.AnnealError, match=rf"32 of 32 runs failed; run 0 at step 1 \(beta = 0.1\).*{message}"
    ) as caught:
        estimates_of(target, BETAS)
    for analysis in (pajax.estimate, pajax.weights, pajax.diagnose):
        with pytest.raises(pajax.AnnealError):
            analysis(caught.value.runs)


def test_a_tracer_in_a_closure_under_plain_vmap():
    def log_q(scale):
        target = pajax.Target.from_energy(sample=_level, energy=lambda level: scale + 0 * level, move=_stay)
        return pajax.anneal(KEY, target, [0, 1], population=4, sweeps=0).log_q[1]

    np.testing.assert_allclose(jax.vmap(log_q)(jnp.array([1.0, 2.0])), [-1, -2])


@pytest.mark.slow
def test_the_ideal_ferromagnet_is_unbiased():
    betas = np.linspace(0, 0.6, 61)
    estimates = estimates_of(pajax.exact.ideal_ferromagnet((16, 16)), betas, population=2000, sweeps=1)
    assert_thermodynamics(estimates, pajax.exact.solve(pajax.ferromagnet((16, 16)), betas), 32)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"move": lambda key, x, beta: jnp.stack([x, x])}, TypeError, "move must return a state like sample's"),
        ({"log_density": lambda x, beta: jnp.stack([x, x])}, ValueError, "log_density must return one number"),
        ({"sample": 3}, TypeError, "sample must be a function"),
        ({"observables": {"z": lambda x: 1j * x}}, TypeError, "complex"),
        ({"observables": {"z": lambda x: {"a": x}}}, TypeError, "'z'.* a number or one array, got dict"),
        ({"sample": _level, "move": pajax.random_walk(lambda x, beta: 0.0, 1.0)}, TypeError, "floating-point"),
    ],
)
def test_bad_targets(change, error, message):
    parts = {"sample": jax.random.normal, "log_density": lambda x, beta: -x * x, "move": _stay}
    with pytest.raises(error, match=message):
        pajax.anneal(KEY, pajax.Target(**parts | change), BETAS, population=4, sweeps=1)


def _looked_up(table, level):
    return table.at[0].set(0)[level]


def test_the_arrays_of_a_partial_are_jaxs_wherever_the_function_is_called(tmp_path):
    energy = jax.tree_util.Partial(_looked_up, np.arange(8.0))
    target = pajax.Target.from_energy(sample=_level, energy=energy, move=_stay, log_z0=np.log(8))
    runs = pajax.ensemble(KEY, target, BETAS, runs=32, population=500, sweeps=2, checkpoint=tmp_path)
    exact = scipy.special.logsumexp(-np.arange(8))
    assert_agrees(pajax.estimate(runs).log_z[-1], exact, 32)
    assert jax.eval_shape(lambda: pajax.log_partition(KEY, target, BETAS, population=500, sweeps=2)).shape == ()


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_matrix_products_get_the_full_precision_unless_the_user_chooses(chosen, expected):
    target = pajax.Target.from_energy(
        sample=lambda key: jax.random.normal(key, (3,)), energy=lambda x: x @ x, move=_stay
    )
    with jax.default_matmul_precision(chosen):
        program = str(jax.make_jaxpr(lambda: pajax.anneal(KEY, target, BETAS, population=4, sweeps=1))())
    assert set(re.findall(r"precision=\(?(?:Precision\.)?(\w+)", program)) == {expected}
