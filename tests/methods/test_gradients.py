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


def ring(parameters):
    """Eight spins. The parameters are a strength, a number that a function closes over, a factor and beta."""
    coupling, field, factor, beta = parameters
    grid = pajax.lattice((8,))
    terms = {
        "bonds": pajax.Term(grid.edges, lambda s, t: -s * t, strength=coupling, factors=jnp.ones(8).at[0].set(factor)),
        "field": pajax.Term(grid.motif([(0,)]), lambda s: -field * s),
    }
    return pajax.hamiltonian(grid, spins=(-1, 1), terms=terms), beta, lambda s: factor * s.mean() ** 2


def ring_by_sums(parameters):
    (coupling, field, factor, beta), s = parameters, all_states(8)
    bonds = s * np.roll(s, -1, 1)
    energies = -coupling * (factor * bonds[:, 0] + bonds[:, 1:].sum(1)) - field * s.sum(1)
    return -beta * energies, factor * s.mean(1) ** 2


def rotors(parameters):
    coupling, anisotropy, field, beta = parameters
    terms = {
        "bond": pajax.Term([[0, 1]], lambda s, t: -s @ t, strength=coupling),
        "axis": pajax.Term([[0], [1]], lambda s: -anisotropy * s[0] ** 2 - field * s[1]),
    }
    return pajax.hamiltonian(2, spins=pajax.unit_vectors(2), terms=terms), beta, lambda s: s[0, 0] * s[1, 0]


def rotors_by_sums(parameters):
    (coupling, anisotropy, field, beta), angles = parameters, np.indices((32, 32)).reshape(2, -1) * np.pi / 16
    gains = coupling * np.cos(angles[0] - angles[1]) + (anisotropy * np.cos(angles) ** 2 + field * np.sin(angles)).sum(
        0
    )
    return beta * gains - np.log(32**2), np.cos(angles).prod(0)


def posterior(parameters):
    """Its prior is not normalised."""
    width, centre, scale, beta = parameters
    target = pajax.Target.from_energy(
        sample=lambda key: width * jax.random.normal(key),
        log_prior=lambda x: -((x / width) ** 2) / 2,
        energy=lambda x: scale * (x - centre) ** 2,
        step_size=1.0,
    )
    return target, beta, jnp.sin


def posterior_by_sums(parameters):
    (width, centre, scale, beta), x = parameters, np.linspace(-8, 8, 401)
    return jax.nn.log_softmax(-((x / width) ** 2) / 2) - beta * scale * (x - centre) ** 2, np.sin(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "by_sums"), [(ring, ring_by_sums), (rotors, rotors_by_sums), (posterior, posterior_by_sums)]
)
def test_first_and_second_derivatives_in_both_modes(build, by_sums):
    def sampled(parameters, key):
        model, beta, function = build(parameters)
        arguments, effort = (key, model, beta * jnp.linspace(0, 1, 9)), {"population": 2048, "sweeps": 4}
        return jnp.stack([pajax.log_partition(*arguments, **effort), pajax.average(*arguments, function, **effort)])

    def exact(parameters):
        log_weights, values = by_sums(parameters)
        return jnp.stack([jax.nn.logsumexp(log_weights), jax.nn.softmax(log_weights) @ values])

    def orders(function, outer, inner):
        """The value, the gradient and the Hessian, from one anneal."""

        def twice(*arguments):
            return (function(*arguments),) * 2

        def first(*arguments):
            gradient, value = inner(twice, has_aux=True)(*arguments)
            return gradient, (value, gradient)

        return outer(first, has_aux=True)

    at = jnp.array([0.9, 0.4, 0.6, 0.7])
    expected = jax.jit(orders(exact, jax.jacfwd, jax.jacrev))(at)
    for modes in ((jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacfwd)):
        found = jax.jit(jax.vmap(orders(sampled, *modes), (None, 0)))(at, KEYS)
        for values, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            mean = mean_of(values)
            assert_agrees(pajax.Measurement(mean.value, mean.error + 1e-6), wanted, 40)


@pytest.mark.slow
def test_an_average_weights_its_runs_and_may_be_any_pytree(x64):
    states = all_states(16)
    probabilities = boltzmann(graph_energies(EDGES, COUPLINGS, FIELDS, states), 0.4)

    def averages(key):
        model, function = pajax.ising(EDGES, COUPLINGS, FIELDS), lambda s: {"spins": s, "up": (s[0] > 0,)}
        return pajax.average(key, model, BETAS / 2, function, population=4, sweeps=1, runs=500, diagnose=False)

    found = jax.jit(jax.vmap(averages))(KEYS)
    assert_agrees(mean_of(found["spins"]), probabilities @ states, 40)
    np.testing.assert_allclose(2 * found["up"][0] - 1, found["spins"][:, 0], atol=1e-12)


def gaussian(width=1.0, edge=9.0, knows_its_prior=True):
    return pajax.Target.from_energy(
        sample=lambda key: width * jax.random.normal(key),
        log_prior=(lambda x: -((x / width) ** 2) / 2) if knows_its_prior else None,
        energy=lambda x: jnp.where(x < edge, x**2, jnp.inf) + 0 * edge,
        move=lambda key, x, beta: x,
    )


def small_log_z(target):
    return pajax.log_partition(KEYS[0], target, [0, 0.5], population=2000, sweeps=0)


def through_a_run(coupling):
    run = pajax.anneal(KEYS[0], pajax.ising([(0, 1)], coupling), [0, 0.5], population=32, sweeps=1)
    return pajax.estimate(run).log_z.value[-1]


@pytest.mark.parametrize(
    "differentiate",
    [
        lambda f: jax.grad(jax.jit(f)),
        *(pytest.param(f, marks=pytest.mark.slow) for f in (jax.grad, jax.jacfwd, lambda f: jax.jit(jax.hessian(f)))),
    ],
)
def test_a_derivative_that_would_be_wrong_names_the_right_function(differentiate):
    with pytest.raises(TypeError, match=r"pajax\.average .* pajax\.log_partition"):
        differentiate(through_a_run)(1.0)
    with pytest.raises(TypeError, match="log_prior"):
        differentiate(lambda width: small_log_z(gaussian(width, knows_its_prior=False)))(1.0)


@pytest.mark.slow
def test_a_moving_edge_is_refused_and_an_unused_run_is_not():
    by_edge = jax.grad(lambda edge: small_log_z(gaussian(edge=edge)))
    with pytest.raises(TypeError, match="moves the edge"):
        by_edge(1.0)
    assert np.isnan(jax.jit(by_edge)(1.0))

    def scaled(coupling):
        return coupling * jax.lax.stop_gradient(through_a_run(coupling))

    for gradient in (jax.grad(scaled), jax.jit(jax.jacfwd(scaled))):
        assert gradient(1.0) == pytest.approx(jax.jit(through_a_run)(1.0))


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


@pytest.mark.parametrize(
    ("transformed", "coupling"),
    [(lambda f: f, 1.0), (jax.grad, 1.0), (lambda f: jax.jit(jax.vmap(jax.grad(f))), np.ones(2))],
)
def test_a_poor_schedule_is_warned_of(transformed, coupling):
    def log_z(coupling, steps):
        model = pajax.ferromagnet((8, 8), coupling=coupling)
        return pajax.log_partition(jax.random.key(0), model, np.linspace(0, 1, steps + 1), population=2048, sweeps=5)

    with pytest.warns(UserWarning, match="not in equilibrium.*number of steps"):
        jax.block_until_ready(transformed(lambda j: log_z(j, 2))(coupling))
    assert np.isfinite(transformed(lambda j: log_z(j, 40))(coupling)).all()
