"""Terms with parameters, against the same physics written with factors or summed in NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax import Term
from pajax.records.columns import term_column
from tests.reference import assert_agrees, assert_thermodynamics, boltzmann, known, prepared, same_model, sweeper

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
GRID, SITES = pajax.lattice((3, 3)), np.arange(9)[:, None]
EDGES, VECTORS = GRID.edges, pajax.unit_vectors(3)
# The spins, the rows, the function, its parameters, and the plain terms that it is a sum of.
CASES = {
    "couplings": ((1, -1), EDGES, lambda s, t, j: -j * s * t, RNG.normal(size=18), 1),
    "any two states": ((0, 1), EDGES, lambda s, t, w: w[s, t], RNG.normal(size=(18, 2, 2)), 4),
    "gauge potts": (range(3), EDGES, lambda s, t, a: -1.0 * (s == (t + a) % 3), RNG.integers(3, size=18), 1),
    "an if": (range(3), EDGES, lambda s, t, p: p * s if p > 0 else (s == t) + (s == 1), RNG.normal(size=18), 1),
    "twist": (VECTORS, EDGES, lambda s, t, d: d @ jnp.cross(s, t), RNG.normal(size=(18, 3)), 3),
    "matrix": (VECTORS, EDGES, lambda s, t, m: s @ m @ t, RNG.normal(size=(18, 3, 3)), 9),
    "easy axes": (VECTORS, SITES, lambda s, n: -((s @ n) ** 2), RNG.normal(size=(9, 3)), 1),
    "phases": (
        pajax.unit_vectors(2),
        EDGES,
        lambda s, t, a: -jnp.cos(a) * (s @ t) - jnp.sin(a) * (s[0] * t[1] - s[1] * t[0]),
        RNG.uniform(0, 7, 18),
        2,
    ),
}


def model_of(name, parameters=None, **options):
    spins, rows, function, own, _ = CASES[name]
    term = Term(rows, function, strength=0.7, parameters=own if parameters is None else parameters)
    return pajax.hamiltonian(GRID, spins=spins, terms={"term": term}, **options)


def summed(name, state):
    _, rows, function, parameters, _ = CASES[name]
    spins = state.reshape(9, -1) if state.ndim > 2 else state.astype(int).ravel().tolist()
    return sum(float(function(*(spins[site] for site in row), p)) for row, p in zip(rows, parameters, strict=True))


@pytest.mark.parametrize("name", CASES)
def test_each_row_gets_its_own_entry_and_the_fast_kernels_get_plain_terms(name):
    model = model_of(name)
    states = model.structure.space.fixed_states((3, 3, 3))
    np.testing.assert_allclose(model.energy(states), [0.7 * summed(name, state) for state in states], atol=1e-5)
    np.testing.assert_allclose(model.expanded().energy(states), model.energy(states), atol=1e-9)
    assert len(model.expanded().terms) == CASES[name][-1]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "couplings")) for n in list(CASES)[:3]]
)
def test_discrete_spins_give_the_exact_answers(name, engine):
    model, betas = model_of(name), np.linspace(0, 1, 9)
    exact = pajax.exact.solve(model, betas)
    energies = model.energy(np.array(list(itertools.product(CASES[name][0], repeat=9))))
    assert exact.energy[-1] == pytest.approx(boltzmann(energies, 1) @ energies / 9)
    runs = pajax.ensemble(KEY, model, betas, runs=16, population=1024, sweeps=4)
    assert_thermodynamics(pajax.estimate(runs), exact, 16)
    assert pajax.minimize(KEY, model, population=1024, sweeps=2).energy == pytest.approx(energies.min())


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "twist")) for n in list(CASES)[4:]])
def test_vectors_are_swept_and_measured_by_their_own_rows(name, engine):
    """In equilibrium ⟨ΔE⟩ = β ⟨|∇E|²⟩, with the Laplacian and the gradient on the spheres."""
    model, beta, count = model_of(name), 0.8, 2048
    states, measured = sweeper(model, count)(model.structure.space.fixed_states((count, 3, 3)).astype("f4"), beta, 60)
    np.testing.assert_allclose(0.7 * measured[term_column("term")], model.energy(states), atol=1e-4)

    def excess(state):
        def on_spheres(flat):
            return model.energy((spins := flat.reshape(9, -1)) / jnp.linalg.norm(spins, axis=1, keepdims=True))

        return (
            jnp.trace(jax.hessian(on_spheres)(state.ravel())) - beta * (jax.grad(on_spheres)(state.ravel()) ** 2).sum()
        )

    each = np.asarray(jax.jit(jax.vmap(excess))(states))
    assert_agrees(pajax.Measurement(each.mean(), each.std() / count**0.5), 0, count)


@pytest.mark.slow
def test_parameters_may_differ_between_samples_or_be_traced():
    each, betas = RNG.normal(size=(3, 18)), np.linspace(0, 0.6, 7)
    exact = np.array([pajax.exact.solve(pajax.spin_glass(0.7 * j, GRID), betas).log_z for j in each])
    for models in ([model_of("couplings", j) for j in each], jax.vmap(lambda j: model_of("couplings", j))(each)):
        found = pajax.estimate(pajax.ensemble(KEY, models, betas, runs=16, population=1024, sweeps=3))
        assert_agrees(found.log_z[:, 1:], exact[:, 1:], 16)
    assert pajax.disorder_average(found).log_z.value.shape == (7,)

    def log_z(couplings):
        return pajax.log_partition(KEY, model_of("couplings", couplings), betas, population=2**15, sweeps=3)

    nudged = [
        pajax.exact.solve(pajax.spin_glass(0.7 * (each[0] + s * np.eye(18)[5]), GRID), 0.6) for s in (1e-4, -1e-4)
    ]
    # The derivative is 0.42 times the mean of ±1.
    assert jax.grad(log_z)(each[0])[5] == pytest.approx(
        (nudged[0].log_z - nudged[1].log_z) / 2e-4, abs=6 * 0.42 / 2**7.5
    )


def test_one_changed_parameter_makes_another_model():
    for name in ("gauge potts", "easy axes"):
        changed = CASES[name][3].copy()
        changed[4] += 1
        assert not same_model(known(model_of(name)), known(model_of(name, changed)))


def test_clusters_and_the_engine_see_through_parameters():
    assert prepared(model_of("couplings", np.arange(1.0, 19), update="wolff"))[1].engine.backend.layout.update.clusters
    assert pajax.engine(model_of("twist")) == pajax.engine(model_of("phases")) == "native"
    with pytest.raises(ValueError, match="multiple of s · t"):
        model_of("twist", update="wolff")


@pytest.mark.parametrize(
    ("parameters", "message"),
    [(np.ones(17), r"shape \(18, \.\.\.\)"), (1.0, "an entry for each row"), ([np.nan] * 18, "finite")],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(ValueError, match=f"the term 'term'.*{message}"):
        model_of("couplings", parameters)
