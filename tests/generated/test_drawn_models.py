"""Drawn models against enumeration or quadrature, however they are spelled."""

import dataclasses
import itertools
import warnings

import dimod
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

import pajax
from tests.generated.drawing import (
    DISCRETE,
    ENGINES,
    Drawn,
    DrawnTerm,
    confirmed,
    diluted,
    generated,
    hamiltonians,
    operations,
    reals,
    spellings,
    with_dense_terms,
    with_moves,
)
from tests.reference import Alarm, assert_below, bound, sweeper

RUNS, BETAS = 32, np.linspace(0, 1, 9)


@generated({"drawn": hamiltonians() | diluted(), "spelling": spellings()}, quick=25, long=1000, shrink=True)
def test_a_function_means_what_it_does_in_python(drawn, spelling):
    spelled = spelling.of(drawn)
    some = np.random.default_rng(0).choice(len(spelled.codes), 64)
    found, sizes = spelled.model().energy(spelled.states[some]), abs(spelled.term_energies[:, some]).T
    slack = 1e-5 * (sizes @ [abs(term.strength) for term in spelled.terms] + spelling.unit)
    np.testing.assert_array_less(abs(found - spelled.energies[some]), slack)


@generated({"drawn": hamiltonians(DISCRETE), "spelling": spellings()}, quick=10, long=400, shrink=True)
def test_what_is_measured_does_not_depend_on_the_units(drawn, spelling):
    ours, theirs = (dataclasses.replace(spelling, unit=unit).of(drawn).model() for unit in (1.0, spelling.unit))
    assert (ours.has_labels, ours.structure.signed) == (theirs.has_labels, theirs.structure.signed)
    assert ours.structure.fields == theirs.structure.fields


@generated({"source": operations(), "engine": st.sampled_from(["native", "native", "xla"])}, quick=4, slow=16, long=400)
def test_an_engine_gives_a_function_of_vectors_the_values_that_jax_does(source):
    spins, function = pajax.unit_vectors(3), eval(f"lambda s, t, r, n: 1.0 * {source} + s[1] ** 2", {"xp": jnp})
    rows, numbers = np.arange(6).reshape(3, 2), np.array([[0, 1], [0.7, -6], [2.5, 5]], np.float32)

    def energy(s, t, own):
        return function(s, t, own[0], own[1].astype(int))

    model = pajax.hamiltonian(6, spins=spins, terms={"drawn": pajax.Term(rows, energy, parameters=numbers)})
    states, measured = sweeper(model, 200)(spins.fixed_states((200, 6)).astype("f4"), 0.1, 1)
    each = jax.jit(jax.vmap(jax.vmap(energy), (0, 0, None)))(states[:, ::2], states[:, 1::2], numbers)
    # Rounding may put one replica on the other side of a jump.
    assert np.count_nonzero(~(abs(measured["energy"] - each.sum(1)) < 1e-3 * (1 + abs(each).sum(1)))) <= 1, source


def test_an_alarm_fails_only_if_it_stays_and_no_other_failure_is_tried_again():
    confirmed(lambda trial: assert_below(2, trial.effort))
    with pytest.raises(Alarm):
        confirmed(lambda trial: assert_below(trial.effort, 1))
    with pytest.raises(AssertionError, match="nan"):
        confirmed(lambda trial: assert_below(np.nan if trial.effort == 1 else 0, 1))


def assert_within_errors(found, exact, rounding, comparisons):
    """An error of 0 or NaN says that all replicas agreed, and then they must all be right."""
    slack = bound(comparisons, RUNS) * np.nan_to_num(found.error) + rounding
    assert_below(abs(found.value - exact), slack)


OPTIONS = st.fixed_dictionaries(
    {"sweeps": st.sampled_from([6, [0, 9, 2, 5, 8, 3, 4, 7, 6]]), "population": st.sampled_from([512, 777])},
    optional={
        "resampling": st.sampled_from(["nearest_integer", "multinomial", "stratified", "residual"]),
        "dwell": st.sampled_from([2, [1, 1, 1, 3, 1, 1, 1, 1, 4]]),
        "energy_bins": st.sampled_from([24, 200]),
        "moments": st.just(6),
        "umbrella": st.sampled_from([2, 5]),  # its block
    },
)
JOBS = {"drawn": hamiltonians() | diluted(), "spelling": spellings(), "options": OPTIONS, "engine": ENGINES}


@generated(JOBS, quick=1, slow=8, long=120)
def test_an_anneal_gives_the_exact_answers(drawn, spelling, options, trial):
    options = options | {"population": trial.effort * options["population"]}
    unit, constant, size = spelling.unit, spelling.constant, drawn.sites
    spelled, observed = spelling.of(drawn), drawn.terms[0].strength * drawn.term_energies[0] * unit / size
    two_states = np.ndim(drawn.spins) == 1 and len(drawn.spins) == 2
    update = "heat_bath" if two_states and spelling.shuffle % 2 else "metropolis"
    model = spelled.model(observables={"first": spelled.terms[0].term()}, update=update)
    if "umbrella" in options:  # a gentle one, which follows the mean energy and closes at the end
        means = np.array([drawn.at(beta)[1] @ drawn.energies for beta in BETAS])
        stiffness = (BETAS < 1) * (BETAS > 0.2) / (np.ptp(drawn.energies) * unit + unit) ** 2 * 8
        options["umbrella"] = {
            "stiffness": stiffness,
            "centre": (means + constant) * unit,
            "block": options["umbrella"],
        }
    runs = pajax.ensemble(trial.key, model, BETAS / unit, runs=RUNS, batch_size=8, **options)
    between = np.array([0.06, 0.7])
    for betas, found, steps in (
        (BETAS[[3, 8]], pajax.estimate(runs), [3, 8]),
        (between[:1], pajax.reweight(runs, between[:1] / unit), [0]),
        (between[1:], pajax.reweight(runs, between[1:] / unit), [0]),
    ):
        log_z, chances = map(np.array, zip(*map(drawn.at, betas), strict=True))
        assert_within_errors(found.log_z[steps], log_z - betas * constant, 2e-4, 8)
        energy = (chances @ drawn.energies + constant) * unit / size
        assert_within_errors(found.energy[steps], energy, 2e-4 * unit, 8)
        assert_within_errors(found.observables["first"][steps], chances @ observed, 2e-4 * unit, 8)


@generated({"both": with_moves(), "engine": ENGINES}, slow=6, long=80)
def test_any_list_of_moves_gives_the_exact_answers(both, trial):
    drawn, moves = both
    model = drawn.model(update=moves)
    runs = pajax.ensemble(trial.key, model, BETAS, runs=RUNS, population=512 * trial.effort, sweeps=4)
    found, (log_z, chances) = pajax.estimate(runs), drawn.at(1)
    assert_within_errors(found.log_z[-1], log_z, 2e-4, 2)
    assert_within_errors(found.energy[-1], chances @ drawn.energies / drawn.sites, 2e-4, 2)


@generated({"both": with_moves()}, quick=6, long=200)
def test_enumeration_and_the_count_of_states_respect_a_composition(both):
    if not isinstance((drawn := both[0]).spins, int):
        assert pajax.exact.solve(drawn.model(), 0.8).log_z == pytest.approx(drawn.at(0.8)[0], abs=1e-9)
        assert drawn.model().log_z0 == pytest.approx(np.log(len(drawn.codes)), abs=1e-9)


def two_spins(components, beta, edges):
    """The distribution function of -s · t."""
    if components == 3:
        return np.expm1(-beta * (edges.clip(-1, 1) + 1)) / np.expm1(-2 * beta)
    angles = (np.arange(200_000) + 0.5) * np.pi / 200_000
    weights = np.exp(beta * np.cos(angles))
    return np.interp(edges, -np.cos(angles), weights.cumsum() / weights.sum(), 0, 1)


@generated(
    {"beta": st.floats(0.3, 2.9), "bins": st.sampled_from([None, 7, 31]), "spelling": spellings()}, quick=3, long=30
)
def test_the_distribution_of_real_energies_is_that_of_two_spins(beta, bins, spelling, trial):
    drawn, unit = Drawn(2, 3, (DrawnTerm(((0, 1),), "-s @ t", (), 1.0, None),)), spelling.unit
    model = drawn.with_term(0, strength=unit).model()
    betas = np.linspace(0, 3, 13) / unit
    runs = pajax.ensemble(trial.key, model, betas, runs=RUNS, population=4096 * trial.effort, sweeps=8)
    found = pajax.distribution(runs, "energy", beta / unit, bins=bins)
    middles = 2 * found.values / unit
    exact = np.diff(two_spins(3, beta, np.concatenate([[-1], (middles[1:] + middles[:-1]) / 2, [1]])))
    assert_within_errors(found.probability, exact, 0, len(exact))
    assert not found.barrier.lower_bound
    assert_below(found.barrier.value, np.nextafter(bound(len(exact), RUNS) * found.barrier.error, np.inf))


@st.composite
def named_models(draw):
    """And the same as terms."""
    kind, shape = draw(st.sampled_from([("hypercubic", (5,)), ("triangular", (2, 3)), ("honeycomb", (1, 3))]))
    grid = pajax.lattice(shape, kind=kind, boundary=draw(st.sampled_from(["periodic", "open"])))
    (a, b), couplings, states = draw(reals(2)), draw(reals(len(grid.edges))), draw(st.integers(2, 4))
    edges, sites = tuple(map(tuple, grid.edges.tolist())), tuple((site,) for site in range(grid.num_spins))

    def written(spins, bond, strength=1.0, factors=None, on_site="0.0", field=1.0):
        terms = DrawnTerm(edges, bond, (), strength, factors), DrawnTerm(sites, on_site, (), field, None)
        return Drawn(grid.num_spins, spins, terms)

    return draw(
        st.sampled_from(
            [
                (pajax.ferromagnet(grid, coupling=a, field=b), written((-1, 1), "-s * t", a, None, "-s", b)),
                (pajax.spin_glass(couplings, grid, field=b), written((-1, 1), "-s * t", 1.0, couplings, "-s", b)),
                (pajax.ising(edges, couplings), written((1, -1), "-s * t", 1.0, couplings)),
                (pajax.potts(grid, states), written(tuple(range(states)), "-(s == t)")),
                (pajax.blume_capel(grid, a), written((-1, 0, 1), "-s * t", 1.0, None, "s**2", a)),
            ]
        )
    )


@generated({"both": named_models()}, quick=10, long=200, shrink=True)
def test_a_named_model_is_its_terms(both):
    named, drawn = both
    for model in (named, drawn.model()):
        np.testing.assert_allclose(model.energy(drawn.states), drawn.energies, atol=1e-12)
        assert pajax.exact.solve(model, 0.8).log_z == pytest.approx(drawn.at(0.8)[0])


MONOMIALS = st.lists(st.sampled_from("abcde"), max_size=5).map(tuple)
POLYNOMIALS = st.dictionaries(MONOMIALS, st.integers(-9, 9), max_size=6).map(lambda terms: terms | {("e", "a", "e"): 1})


@generated({"terms": POLYNOMIALS, "format": st.sampled_from(["ising", "qubo"])}, quick=25, long=1000, shrink=True)
def test_a_polynomial_means_what_it_does_in_dimod(terms, format):
    instance = pajax.as_instance(terms, format)
    theirs = dimod.BinaryPolynomial(terms, "SPIN" if format == "ising" else "BINARY")
    states = np.array(list(itertools.product((-1, 1), repeat=len(instance.labels))))
    expected = [theirs.energy(instance.assignment(state)) for state in states]
    np.testing.assert_allclose(instance.objective(instance.model.energy(states)), expected)


CELLS = {  # the vectors, the basis, and the neighbours of a site in each shell
    "honeycomb": ([[1, 0], [0.5, 0.75**0.5]], [[1 / 3, 1 / 3], [2 / 3, 2 / 3]], [3, 6, 3]),
    "hcp": ([[1, 0, 0], [0.5, 0.75**0.5, 0], [0, 0, (8 / 3) ** 0.5]], [[0, 0, 0], [1 / 3, 1 / 3, 0.5]], [12, 6, 2]),
    "bcc": (np.eye(3), [[0, 0, 0], [0.5, 0.5, 0.5]], [8, 6, 12]),
}


@generated(
    {"name": st.sampled_from(list(CELLS)), "noise": st.sampled_from([2e-3, 3e-4, 1e-5]), "shifts": reals(15)},
    quick=15,
    long=500,
    shrink=True,
)
def test_a_slightly_wrong_cell_has_the_right_shells_or_a_warning(name, noise, shifts):
    vectors, basis, counts = (np.array(part) for part in CELLS[name])
    shifts = noise * np.reshape(shifts, (5, 3))[:, : len(vectors)]
    cell = {"vectors": vectors + shifts[: len(vectors)], "basis": basis @ vectors + shifts[3:]}
    loose, usual = (pajax.lattice((4,) * len(vectors), **cell, **more) for more in ({"tolerance": 0.03}, {}))
    assert [2 * len(loose.neighbours(shell)) / loose.num_spins for shell in (1, 2, 3)] == list(counts)
    with warnings.catch_warnings(record=True, action="always") as heard:
        found = [2 * len(usual.neighbours(shell)) / usual.num_spins for shell in (1, 2, 3)]
    assert (found == list(counts)) == (not heard)


@generated({"both": with_moves(), "engine": ENGINES}, slow=4, long=60)
def test_dense_terms_give_the_exact_answers(both, trial):
    drawn, moves = both
    model = with_dense_terms(drawn).model(update=moves)
    runs = pajax.ensemble(trial.key, model, BETAS, runs=RUNS, population=256 * trial.effort, sweeps=4)
    found, (log_z, chances) = pajax.estimate(runs), drawn.at(1)
    assert_within_errors(found.log_z[-1], log_z, 2e-4, 2)
    assert_within_errors(found.energy[-1], chances @ drawn.energies / drawn.sites, 2e-4, 2)
