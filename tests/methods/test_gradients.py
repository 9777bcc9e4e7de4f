import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import pajax
from tests.reference import all_states, assert_agrees, boltzmann, bound, graph_energies

KEYS = jax.random.split(jax.random.key(0), 40)
BETAS = np.linspace(0, 0.8, 17)
EDGES = pajax.ferromagnet((4, 4)).edges
COUPLINGS, FIELDS = np.split(np.random.default_rng(0).normal(size=48), [32])


def mean_of(values):
    values = np.asarray(values, float)
    return pajax.Measurement(values.mean(0), values.std(0, ddof=1) / np.sqrt(len(values)))


def log_z(key, couplings, fields, betas):
    return pajax.log_partition(key, pajax.ising(EDGES, couplings, fields), betas, population=4000, sweeps=5)


def test_gradients_match_enumeration():
    each_key = jax.jit(jax.vmap(jax.value_and_grad(log_z, (1, 2, 3)), (0, None, None, None)))
    values, (by_coupling, by_field, by_beta) = each_key(KEYS, COUPLINGS, FIELDS, BETAS)
    states = all_states(16)
    energies = graph_energies(EDGES, COUPLINGS, FIELDS, states)
    probabilities = boltzmann(energies, 0.8)
    assert_agrees(mean_of(values), scipy.special.logsumexp(-0.8 * energies), 40)
    assert_agrees(mean_of(by_coupling), 0.8 * probabilities @ states[:, EDGES].prod(-1), 40)
    assert_agrees(mean_of(by_field), 0.8 * probabilities @ states, 40)
    assert_agrees(mean_of(by_beta[:, -1]), -probabilities @ energies, 40)
    assert not by_beta[:, :-1].any()
    assert np.isnan(each_key(KEYS, COUPLINGS * np.nan, FIELDS, BETAS)[1][1]).all()


@pytest.mark.slow
def test_gradient_of_a_packed_model_without_jit():
    model = pajax.ferromagnet((4, 4))
    gradient = jax.grad(lambda model: pajax.log_partition(KEYS[0], model, BETAS / 2, population=20_000, sweeps=10))(
        model
    )
    exact = -0.4 * pajax.exact.solve(model, 0.4).energy / 2
    assert np.abs(gradient.couplings - exact).max() < bound(32) * 0.4 / np.sqrt(20_000)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    def temporary_bytes(steps):
        compiled = jax.jit(jax.grad(log_z, 1)).lower(KEYS[0], COUPLINGS, FIELDS, np.linspace(0, 1, steps)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(1010) - temporary_bytes(10) < 1000 * 64  # a few numbers a step; a population is 16 kB


@pytest.mark.parametrize("transform", [jax.jit, lambda function: function], ids=["jit", "eager"])
@pytest.mark.slow
def test_gradient_of_a_parameter_that_a_target_closes_over(transform):
    def target_log_z(stiffness, key):
        def move(key, x, beta):  # a loop of unknown length cannot be differentiated in reverse
            width = jax.lax.while_loop(lambda w: w < 0, lambda w: -w, -jax.lax.rsqrt(1 + beta * stiffness))
            return width * jax.random.normal(key)

        target = pajax.Target(
            sample=jax.random.normal, log_density=lambda x, b: -(1 + b * stiffness) * x**2 / 2, move=move
        )
        return pajax.log_partition(key, target, BETAS, population=2000, sweeps=1)

    values, gradients = transform(jax.vmap(jax.value_and_grad(target_log_z), (None, 0)))(3.0, KEYS)
    assert_agrees(mean_of(values), -np.log(3.4) / 2, 40)
    assert_agrees(mean_of(gradients), -0.4 / 3.4, 40)


@pytest.mark.slow
def test_the_fit_recovers_planted_couplings():
    edges, states, count = pajax.ferromagnet((3, 3)).edges, all_states(9), 20_000
    planted = 0.4 * np.random.default_rng(1).normal(size=27)
    probabilities = boltzmann(graph_energies(edges, planted[:18], planted[18:], states), 1)
    fit = pajax.fit_ising(KEYS[0], states[np.random.default_rng(2).choice(512, count, p=probabilities)], edges)
    fisher = np.cov(np.hstack([states[:, edges].prod(-1), states]).T, aweights=probabilities, ddof=0)
    # The data's own noise, and as much again for the sampler, whose last 10 updates see as many states.
    errors = np.sqrt(2 * np.diag(np.linalg.inv(fisher)) / count)
    assert_agrees(pajax.Measurement(np.append(fit.model.couplings, fit.model.fields), errors), planted, count)
    assert fit.losses[0] == pytest.approx(9 * np.log(2))
    # The loss ends at the entropy, within the noise of the data and of the last runs' ln Z.
    surprise = -np.log(probabilities)
    error = np.sqrt(np.cov(surprise, aweights=probabilities, ddof=0) / count + fit.losses[-20:].var() / 20)
    assert_agrees(pajax.Measurement(fit.losses[-20:].mean(), error), probabilities @ surprise, 20)


def test_the_fit_refuses_bits():
    with pytest.raises(ValueError, match=r"2 \* bits - 1"):
        pajax.fit_ising(KEYS[0], jnp.eye(3), [(0, 1)])
