"""A user's function means what it means in Python, at the moment when the model is built."""

import copy
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax import Term
from pajax.models import identity
from tests.reference import assert_agrees, known, same_model

KEY, SPHERE = jax.random.key(0), pajax.unit_vectors(3)


def one_row(spins, energy, sites):
    return pajax.hamiltonian(sites, spins=spins, terms={"row": Term([range(sites)], energy)})


@pytest.mark.parametrize(
    ("spins", "energy"),
    [
        ((-1, 1), lambda s, t, u: -1.0 * ((s == t) + (t == u))),
        ((-1, 1), lambda s, t, u: 2**s + t * u),
        ((0, 1, 100), lambda s, t, u: s**11 * 1e-22 + u + 1 + 10**t * 1e-100),
        ((0, 1), lambda s, t, u: 1e6 if s * t else -1.6e-21 * u),
        ((0, 1), lambda s, t, u: 1.6e-21 * (1e12 if s * t else -0.3 * u)),
        ((0, 1), lambda s, t, u: 1.6e-21 * (1e16 if s * t else -0.3 * u)),
        ((0, 1), lambda s, t, u: 1.4e-14 * (1e20 if s * t else -0.3 * u)),
        (range(48), lambda s, t, u: -((s == t) + (t == u))),
        ((0, 1, 2), lambda s, t, u: jnp.where(s == 0, 0.5, (s == t) + (t == u))),
    ],
)
def test_a_table_holds_what_python_gives(spins, energy):
    states = list(itertools.product(spins, repeat=3))[-300:]
    np.testing.assert_allclose(one_row(spins, energy, 3).energy(states), [energy(*state) for state in states], 1e-12)


def test_a_function_that_is_written_for_arrays_keeps_its_meaning():
    states = list(itertools.product((-1, 1), repeat=2))
    for energy, expected in (
        (lambda s, t: 1.0 * ~(s == t), [0, 1, 1, 0]),
        (lambda s, t: ((s > 0) | (t > 0)).astype(float), [0, 1, 1, 1]),
        (lambda s, t: jnp.where(s == t, 2**s, 1 / (s - t)), [0.5, -0.5, 0.5, 2]),
    ):
        np.testing.assert_array_equal(one_row((-1, 1), energy, 2).energy(states), expected)
    with pytest.warns(UserWarning, match="It uses ~"):
        np.testing.assert_array_equal(
            one_row((-1, 1), lambda s, t: ~((s > 0) | (t > 0)), 2).energy(states), [1, 0, 0, 0]
        )


def test_vector_terms_take_numpy_arrays_and_copy_them():
    axis, matrix = np.array([0.3, -0.5, 0.7]), np.arange(9.0).reshape(3, 3)
    s, t = spins = np.array([[0.6, 0, 0.8], [0, -1, 0]])
    for energy in (lambda s, t: -s @ axis, lambda s, t: -((s @ axis) ** 2), lambda s, t: s @ matrix @ t):
        before, expected = one_row(SPHERE, energy, 2), energy(s, t)
        axis[:], matrix[:] = 2 * axis, matrix + 1
        assert before.energy(spins) == pytest.approx(expected)
        assert one_row(SPHERE, energy, 2).energy(spins) == pytest.approx(energy(s, t))


@pytest.mark.slow
def test_a_new_jitted_function_with_another_array_is_another_model():
    heights = (np.arange(10_000) + 0.5) / 10_000
    for length in (1.0, 2.0):
        model = one_row(SPHERE, jax.jit(lambda s, n=np.array([0, 0, length]): -((s @ n) ** 2)), 1)  # noqa: B008
        runs = pajax.ensemble(KEY, model, np.linspace(0, 1, 6), runs=16, population=512, sweeps=4)
        assert_agrees(pajax.estimate(runs).log_z[-1], np.log(np.exp((length * heights) ** 2).mean()), 16)


WEIGHT = 1.0


def weighted(spins):
    return WEIGHT * spins.mean() ** 2


def test_a_global_is_read_when_the_model_is_built(monkeypatch):
    first, again = (pajax.ferromagnet((2, 2), observables={"mine": each}) for each in (weighted, lambda s: weighted(s)))
    monkeypatch.setitem(globals(), "WEIGHT", 3.0)
    second = pajax.ferromagnet((2, 2), observables={"mine": weighted})
    assert jax.tree.structure(first) == jax.tree.structure(again) != jax.tree.structure(second)
    assert [model.hamiltonian().observables["mine"](jnp.ones((2, 2))) for model in (first, second)] == [1, 3]


def test_callbacks_are_told_apart_although_no_trace_shows_them():
    def model(callback):
        return pajax.ferromagnet((2,), observables={"mine": lambda spins: jax.pure_callback(callback, spins, spins)})

    assert jax.tree.structure(model(np.sin)) != jax.tree.structure(model(np.cos))


def test_a_penalty_hides_no_other_entry_or_factor():
    def model(coupling=1.0, factor=0.3):
        energy = lambda s, t: jnp.where(s * t == 2, 1e6, -coupling * (s == t))  # noqa: E731
        term = Term(pajax.lattice((5,)).edges, energy, factors=[1e8, 1e8, 1e8, 1e8, factor])
        return known(pajax.hamiltonian(5, spins=range(3), terms={"bonds": term}))

    assert same_model(model(), model(1 + 1e-7, 0.3 + 3e-8))
    assert not same_model(model(), model(coupling=1.5)) and not same_model(model(), model(factor=0.31))


@pytest.mark.parametrize("as_argument", [False, True])
@pytest.mark.parametrize("data", [np.linspace(1, 2, 40), 10**8 + np.arange(4)], ids=["large", "whole"])
def test_large_arrays_and_whole_numbers_must_be_exactly_the_same(data, as_argument, monkeypatch):
    def target(data):
        energy = jax.tree_util.Partial(lambda data, x: 0 * (x * data).sum(), data)
        energy = energy if as_argument else lambda x, inner=energy: inner(x)
        return known(pajax.Target.from_energy(sample=jax.random.normal, energy=energy, move=lambda key, x, beta: x))

    monkeypatch.setattr(identity, "MOST_ENTRIES", 32)
    assert same_model(target(data), target(data.copy()))
    assert not same_model(target(data), target(data + (np.arange(len(data)) == 2)))


def as_from_other_versions(model):
    """What a run of this model would have recorded under another release of JAX."""
    functions = model.identity.functions
    return model._replace(identity=model.identity._replace(functions=functions._replace(versions=np.uint32(7))))


def test_functions_traced_by_other_versions_are_judged_by_their_values():
    def model(function):
        return known(pajax.ferromagnet((2, 2), observables={"mine": function}))

    first = model(lambda spins: 2 * spins[0, 0])
    assert not same_model(first, model(lambda spins: spins[0, 0] + spins[0, 0]))
    first = as_from_other_versions(first)
    assert same_model(first, model(lambda spins: spins[0, 0] + spins[0, 0]))
    assert not same_model(first, model(lambda spins: 3 * spins[0, 0]))


@pytest.mark.parametrize("data", [np.random.default_rng(0).normal(size=500), np.arange(500) % 7])
def test_their_arrays_are_still_compared_entry_by_entry(data):
    def model(data, function):
        return known(pajax.ferromagnet((2, 2), observables={"mine": lambda spins: function(1e6 + spins[0, 0] * data)}))

    first = as_from_other_versions(model(data, lambda x: 2 * x.mean()))
    assert same_model(first, model(data, lambda x: x.mean() * 2 + 0))
    assert not same_model(first, model(data + (np.arange(500) == 9), lambda x: x.mean() * 2 + 0))


def scaled(factor, x):
    return factor * x**2


def test_a_model_of_named_functions_can_be_pickled_and_copied():
    energy = jax.tree_util.Partial(scaled, 2.0)
    for model in (
        pajax.Target.from_energy(sample=jax.random.normal, energy=energy, log_prior=energy, step_size=1.0),
        pajax.ferromagnet((2, 2), observables={"mine": weighted}),
    ):
        for again in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
            assert jax.tree.structure(again) == jax.tree.structure(model) and jax.tree.leaves(again)
