"""The native kernels that take any terms, against NumPy and against Boltzmann's distribution."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax import Term
from pajax._arrays import float_dtype
from pajax.models.unrolling import NotUnrolled, unrolled
from pajax.records.columns import term_column
from pajax.records.paths import CEILING
from tests.reference import as_words, assert_agrees, assert_boltzmann, boltzmann, prepared, sweeper

RNG = np.random.default_rng(0)
RING = np.array([(0, 1), (1, 2), (2, 0)])
WORDS = 2**12


def table_of(states, width):
    table = RNG.normal(size=(states,) * width)
    return lambda *spins: table[spins]


# The sites, the states and the terms. The tables have from 4 to 400 entries.
DISCRETE = {
    "clock": (3, 5, {"bonds": Term(RING, lambda s, t: -np.cos(2 * np.pi * (s - t) / 5))}),
    "factors": (3, 5, {"a": Term(RING, table_of(5, 2), factors=[1, -0.5, 0]), "b": Term([[1]], table_of(5, 1))}),
    "64 entries": (3, 4, {"a": Term([(0, 1, 2), (2, 2, 0), (1, 0, 1)], table_of(4, 3), strength=0.6)}),
    "121 entries": (2, 11, {"a": Term([(0, 1)], table_of(11, 2))}),
    "400 entries": (2, 20, {"a": Term([(0, 1), (1, 1)], table_of(20, 2))}),
    "128 states": (1, 128, {"a": Term([(0, 0)], lambda s, t: np.sin(s + t))}),
    "many terms": (3, 3, {f"{n}": Term(RING, table_of(3, 2), strength=np.sin(n) / 3) for n in range(12)}),
    "parameters": (3, 3, {"a": Term(RING, lambda s, t, w: w[s, t], parameters=RNG.normal(size=(3, 3, 3)))}),
    "penalty": (
        5,
        2,
        {"hard": Term(RING, lambda s, t: s * t, strength=1e9), "soft": Term([(3, 4), (4, 0)], table_of(2, 2))},
    ),
}


def assert_relaxes(model, states, chances, beta, path=None):
    start = as_words(np.zeros((32 * WORDS, model.num_spins), int), states)
    after, measured = sweeper(model, 32 * WORDS, path)(start, beta, 100)
    np.testing.assert_allclose(measured["energy"][:999], model.energy(after[:999]), atol=1e-5)
    after = np.ravel_multi_index(after.reshape(len(after), -1).T, (states,) * model.num_spins)
    # One replica from each word, since the replicas of a word share random bits.
    assert_boltzmann(after[32 * np.arange(WORDS) + np.arange(WORDS) % 32], chances)


def all_codes(sites, states):
    return np.array(list(itertools.product(range(states), repeat=sites)))


@pytest.mark.parametrize("name", DISCRETE)
def test_any_table_reaches_the_boltzmann_distribution(name):
    sites, states, terms = DISCRETE[name]
    model = pajax.hamiltonian(sites, spins=range(states), terms=terms).cooled_to(1, {})
    assert prepared(model)[1].engine.backend.kernel == "lookups"
    assert_relaxes(model, states, boltzmann(model.energy(all_codes(sites, states)), 0.9), 0.9)


@pytest.mark.parametrize(("states", "field"), [(2, 0.5), (3, 0.5), (3, 0)])
def test_all_states_under_a_ceiling_are_equally_likely(states, field):
    terms = {"bonds": Term([*RING, (2, 3), (3, 4)], lambda s, t: -1 * (s == t))}
    terms |= {"field": Term([[4]], lambda s: s, strength=field)}
    model = pajax.hamiltonian(5, spins=range(states), terms=terms)
    allowed = model.energy(all_codes(5, states)) <= -1.5
    assert_relaxes(model, states, allowed / allowed.sum(), 1.5, CEILING)


def test_a_long_product_is_a_short_table():
    terms = {tuple(range(14)): 1.5, (0, 1): -0.5, (13,): 0.25}
    for format in ("ising", "qubo"):
        model = pajax.as_instance(terms, format).model
        start = as_words(RNG.integers(2, size=(600, 14)) * (np.arange(600)[:, None] % 2), 2)
        after, measured = sweeper(model, 600)(start, 0.5, 0)
        np.testing.assert_allclose(measured["energy"], model.energy(after), atol=1e-6)


AXIS = np.array([0.3, -0.5, 0.8])
FUNCTIONS = {
    "polynomials": lambda s, t: (s @ t) ** 3 - jnp.cross(s, t) @ AXIS * s[0] + (jnp.outer(s, t) ** 2).sum() / 3 + 1,
    "waves": lambda s, t: jnp.cos(9 * s @ t) + jnp.sin(s[0] - 4) * jnp.tan(t[1]),
    "growth": lambda s, t: (
        jnp.exp(2 * s[0]) + jnp.log(1.1 + t[0]) + jnp.tanh(3 * s[1]) + jnp.cosh(t[1]) * jnp.sinh(s[2])
    ),
    "powers": lambda s, t: (
        jnp.linalg.norm(s - t) + (2 + s[0]) ** t[0] + t[1] ** 2.0 + (2 + t[2]) ** -2 + jax.lax.rsqrt(2 + s[1])
    ),
    "angles": lambda s, t: (
        jnp.arctan2(s[1], s[0]) + jnp.arccos(0.9 * s @ t) + jnp.arcsin(0.9 * t[0]) + jnp.arctan(5 * t[1])
    ),
    "branches": lambda s, t: (
        jnp.where((s[0] > 0) & ~(t[0] <= s[1]), jnp.log(s[0]), abs(t).max()) + jnp.clip(s[2], -0.2, 0.4)
    ),
    "steps": lambda s, t: jnp.floor(3 * s[0]) + (5 * t[0]) % 2 + jnp.sign(t[1]) + jnp.ceil(2 * s[1]),
    "whole numbers": lambda s, t: jnp.round(jnp.floor(9 * s[0]) / 2) + jnp.floor(3 * t[0]) * 49 % (49 * jnp.sign(t[1])),
    "small numbers": lambda s, t: 1e4 * sum(f(1e-4 * s[0]) for f in (jnp.expm1, jnp.log1p, jnp.tanh, jnp.sinh)),
    "masks": lambda s, t: jnp.where(s[0] > 0, jnp.maximum(s[0], 0) ** -9 * s[0] ** 9, jnp.maximum(t[0], 0) ** 0.01),
    "a penalty that is off": lambda s, t: s @ t + 1e9 * (1 - (abs(s[0]) <= 1)) + jnp.where(t[0] < 2, s[1], 1e9),
    "a filler": lambda s, t: jnp.take(s, 6 * jnp.arange(2) + 1, fill_value=0.5).prod() * s[0],
    "indexing": lambda s, t: (
        jnp.roll(s, 1)[np.array([2, 0])] @ t.at[1].set(s[0])[:2] + jnp.trace(jnp.outer(s, t[::-1])) ** 2
    ),
}


def assert_measures_like_numpy(tolerance):
    terms = {name: Term([(0, 1)], function) for name, function in FUNCTIONS.items()}
    model = pajax.hamiltonian(2, spins=pajax.unit_vectors(3), terms=terms)
    states = model.structure.space.fixed_states((777, 2)).astype(float_dtype())
    measured = sweeper(model, 777)(states, 1, 0)[1]
    for name, function in FUNCTIONS.items():
        expected = jax.jit(jax.vmap(function))(states[:, 0], states[:, 1])
        np.testing.assert_allclose(measured[term_column(name)], expected, atol=tolerance, err_msg=name)
    return model


def test_a_formula_is_its_function(engine):
    assert pajax.engine(assert_measures_like_numpy(2e-5)) == engine


@pytest.mark.slow
def test_a_formula_is_its_function_in_x64(x64):
    assert_measures_like_numpy(1e-12)


def test_a_parameter_may_pick_a_component(engine):
    kitaev = Term(RING, lambda s, t, axis: s[axis] * t[axis], parameters=[2, 0, -2])
    model = pajax.hamiltonian(3, spins=pajax.unit_vectors(3), terms={"kitaev": kitaev})
    states, measured = sweeper(model, 70)(model.structure.space.fixed_states((70, 3)).astype("f4"), 1, 1)
    expected = sum(states[:, a, axis] * states[:, b, axis] for (a, b), axis in zip(RING, [2, 0, 1], strict=True))
    np.testing.assert_allclose(measured["energy"], expected, atol=1e-6)
    assert pajax.engine(model) == engine


@pytest.mark.parametrize(
    ("function", "parameters"),
    [
        (lambda s, p: jnp.where((p & 2) > 0, -3 * s[2] ** 2, 0), [1, 2, 5, 6]),
        (lambda s, p: (p // 2 + (~p | 4) + (p[None] ^ 3).sum() + jnp.round(p / 2)) * s[2] ** 2, [1, 5, -3, 2]),
        (lambda s, p: (p % 2) * s[2] ** 2, [2**24 + 1, 2**30, -7, 0]),
        (lambda s, r: jnp.where(r > 0, r**-3 * s[2] ** 2, 0), [0, 0.5, 0, 2.0]),
    ],
)
def test_parameters_mean_what_they_do_in_jax(function, parameters, engine):
    term = Term(np.arange(4)[:, None], function, parameters=parameters)
    model = pajax.hamiltonian(4, spins=pajax.unit_vectors(3), terms={"own": term})
    states, measured = sweeper(model, 70)(model.structure.space.fixed_states((70, 4)).astype("f4"), 1, 1)
    expected = jax.jit(jax.vmap(jax.vmap(function), (0, None)))(states, np.array(parameters)).sum(1)
    np.testing.assert_allclose(measured["energy"], expected, atol=1e-5)
    assert pajax.engine(model) == engine


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda s: 1.0 * ((3 * (s[0] > 0)) & (2 * (s[1] > 0))), "and of whole numbers"),
        (lambda s: 1.0 * ((s[0] > 0).astype("u1") - (s[1] > 0).astype("u1")), "in uint8"),
        (lambda s: jax.lax.round(jnp.floor(9 * s[0]) / 2), "rounding away from 0"),
        (lambda s: jnp.where(jnp.isnan(jnp.sqrt(s[0])), 1, s[1]), "a test for NaN"),
        (lambda s: jnp.where(jnp.sqrt(s[0]) < 0.5, 1, s[1]), "gives other values than JAX"),
    ],
)
def test_a_function_that_the_cpp_would_change_stays_with_jax(function, reason):
    spins, term = pajax.unit_vectors(3), Term([[0]], function)
    assert reason in pajax.engine(pajax.hamiltonian(1, spins=spins, terms={"odd": term})).reason
    model = pajax.hamiltonian(1, spins=spins, terms={"field": Term([[0]], np.sum)}, observables={"odd": term})
    states, measured = sweeper(model, 70)(spins.fixed_states((70, 1)).astype("f4"), 1, 1)
    np.testing.assert_allclose(measured["odd"], jax.jit(jax.vmap(function))(states[:, 0]), atol=1e-6)


def test_a_function_that_cannot_be_lowered_is_named_and_runs_on_xla():
    def by_sorting(s):
        return jnp.sort(s)[0]

    with pytest.raises(NotUnrolled, match="sort"):
        unrolled(jax.make_jaxpr(by_sorting)(AXIS).jaxpr)
    rows, spins = [[0], [1]], pajax.unit_vectors(3)
    for name, function in (("sort", by_sorting), ("erf", lambda s: jax.lax.erf(s[0]))):
        choice = pajax.engine(pajax.hamiltonian(2, spins=spins, terms={"odd": Term(rows, function)}))
        assert choice == "xla" and name in choice.reason and "'odd'" in choice.reason
    model = pajax.hamiltonian(
        2, spins=spins, terms={"field": Term(rows, np.sum)}, observables={"least": Term(rows, by_sorting)}
    )
    states, measured = sweeper(model, 70)(spins.fixed_states((70, 2)).astype("f4"), 1, 1)
    np.testing.assert_allclose(measured["least"], states.min(2).mean(1), atol=1e-6)


@pytest.mark.parametrize("components", [pytest.param(n, marks=[pytest.mark.slow] * (n != 3)) for n in (2, 3, 5)])
def test_reflections_are_tested_against_the_terms_that_are_not_linear(components, engine):
    """Spins in a field with an easy axis, beside pairs with a biquadratic bond. Each is an integral over one angle."""
    count, beta, spins = 2**14, 1.5, pajax.unit_vectors(components)
    terms = {
        "field": Term([[0]], lambda s: -0.6 * s[0] - 0.8 * s[1]),
        "axis": Term([[0]], lambda s: -2 * s[1] ** 2),
        "bond": Term([(1, 2)], lambda s, t: -s @ t),
        "square": Term([(1, 2)], lambda s, t: (s @ t) ** 2, strength=1.5),
    }
    start = np.broadcast_to(np.eye(components, dtype="f4")[0], (count, 3, components))
    states, measured = sweeper(pajax.hamiltonian(3, spins=spins, terms=terms), count)(start, beta, 300)
    np.testing.assert_allclose(np.linalg.norm(states, axis=-1), 1, atol=1e-6)
    # Uniform directions, by their first two components: the rest of the sphere is a weight.
    angle, other = (np.arange(400)[:, None] + 0.5) * np.pi / 400, (np.arange(400)[None] + 0.5) * np.pi / 400
    y, x = np.cos(angle) + 0 * other, np.sin(angle) * (np.cos(other) if components > 2 else np.sign(np.cos(other)))
    measure = np.sin(angle) ** (components - 2) * np.sin(other) ** max(components - 3, 0)
    for name, value, energy in (("axis", -2 * y**2, -0.6 * x - 0.8 * y - 2 * y**2), ("bond", -y, 1.5 * y**2 - y)):
        each, weights = measured[term_column(name)], measure * np.exp(-beta * energy)
        assert_agrees(
            pajax.Measurement(each.mean(), each.std() / count**0.5), np.average(value, weights=weights), count
        )


POLYNOMIALS = {
    "of s · t": (2, lambda s, t: 0.5 - 1.5 * (s @ t) ** 2 + (t @ s - 0.3) ** 5),
    "on one site": (1, lambda s: (s**4).sum() - 2 * (s[0] * s[1] * s[-1]) ** 2 + (s[1] + 0.5) ** 3),
    "not of s · t alone": (2, lambda s, t: (s @ t) ** 2 * s[0] + (s[:2] @ t[:2]) ** 2),
    "a stiff penalty": (2, lambda s, t: 1e7 * (1 - s @ t) ** 2),
}


@pytest.mark.parametrize("name", POLYNOMIALS)
@pytest.mark.parametrize("components", [3, pytest.param(4, marks=pytest.mark.slow)])
def test_a_polynomial_moves_spins_as_the_interpreter_does(name, components):
    """A row's own parameter keeps a term from the shortcut. Both get the same random numbers."""
    (width, function), spins, count = POLYNOMIALS[name], pajax.unit_vectors(components), 2000
    rows, weights = np.array(RING)[:, :width], {"factors": [1, -0.7, 1.3] if "stiff" not in name else None}
    start = spins.fixed_states((count, 1 if "stiff" in name else 3)).astype("f4") * np.ones((1, 3, 1), "f4")

    def swept(term):
        terms = {"own": term, "field": Term([[0], [1]], np.sum)}
        return sweeper(pajax.hamiltonian(3, spins=spins, terms=terms), count)(start, 0.8, 3)[0]

    quick = swept(Term(rows, function, **weights))
    interpreted = swept(Term(rows, lambda *each: each[-1] * function(*each[:-1]), parameters=np.ones(3), **weights))
    # Rounding may tip a rare decision.
    assert (abs(quick - interpreted).max((1, 2)) > 1e-4).mean() < 0.005 and (abs(quick - start) > 1e-4).mean() > 0.2
