"""Hypothesis draws Hamiltonians as plain data. Their exact answers come from Python and NumPy alone."""

import dataclasses
import functools
import inspect
import itertools
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import HealthCheck, Phase, assume, given, seed, settings
from hypothesis import strategies as st
from hypothesis.internal.conjecture import providers

import pajax
from tests.reference import Alarm, release_programs

SPINS = "stu"
DISCRETE = [(-1, 1), (0, 1), (1, -1, 0), (0, 1, 2), (2, 5, 3, -1), (-1.5, -0.5, 0.5, 1.5), (0, np.pi, np.e), range(5)]
CLOCK = [(np.cos(angle), np.sin(angle)) for angle in np.arange(5) * 2 * np.pi / 5]
MOST_STATES = 2**14


class Trial(NamedTuple):
    """For a statistical check."""

    key: jax.Array
    effort: int  # a factor on the population


def confirmed(check):
    """Among hundreds of examples some alarms are false. A real bias stays with another key and more effort."""
    try:
        check(Trial(jax.random.key(0), 1))
    except Alarm:
        check(Trial(jax.random.key(1), 4))


def for_examples(count, name, strategy, check, shrink=False):
    """The same name gives the same examples every time. Each has a seed, as Hypothesis would vary one over and over."""
    phases = [Phase.generate, *[Phase.shrink] * shrink]
    for number in range(count):

        @seed(f"{name} {number}")
        @settings(max_examples=1, deadline=None, database=None, phases=phases, suppress_health_check=list(HealthCheck))
        @given(st.integers(0, 9), strategy)
        def each(salt, drawn):
            assume(salt)  # Hypothesis begins with the simplest example, which is not worth compiling
            check(drawn)

        # It would draw from the numbers in all loaded modules, so that any edit changed the examples.
        with mock.patch.object(providers, "_get_local_constants", providers.Constants):
            each()


def generated(strategies, quick=0, slow=0, long=0, shrink=False):
    """A test for each suite that is given a number of examples. A check may ask for a `folder`, and for a `trial`."""

    def decorate(check):
        suites = {
            "quick": (quick, ()),
            "slow": (slow, [pytest.mark.slow]),
            "long": (long, [pytest.mark.slow, pytest.mark.long]),
        }

        @pytest.mark.parametrize("suite", [pytest.param(n, marks=m) for n, (count, m) in suites.items() if count])
        def test(suite, monkeypatch, tmp_path_factory):
            def once(drawn, trial):
                more = {"trial": trial} | ({"folder": tmp_path_factory.mktemp("work")} if "folder" in wanted else {})
                check(**drawn, **{name: more[name] for name in more.keys() & wanted})

            def each(drawn):
                release_programs()
                if "engine" in drawn:
                    monkeypatch.setenv("PAJAX_ENGINE", drawn.pop("engine"))
                confirmed(functools.partial(once, drawn))

            for_examples(suites[suite][0], f"{check.__name__} {suite}", st.fixed_dictionaries(strategies), each, shrink)

        wanted = inspect.signature(check).parameters.keys()
        test.__doc__ = check.__doc__
        return test

    return decorate


@dataclasses.dataclass(frozen=True)
class DrawnTerm:
    rows: tuple
    source: str  # of the function's value, from the spins s, t and u, and the NumPy array w
    numbers: tuple  # in w
    strength: float
    factors: tuple | None
    jitted: bool = False
    parameters: tuple | None = None  # by which each row multiplies w

    def function(self, xp=jnp):
        names = {"w": np.array(self.numbers), "xp": xp}
        arguments = [*SPINS[: len(self.rows[0])], *"w" * bool(self.parameters)]
        function = eval(f"lambda {', '.join(arguments)}: {self.source}", names)
        return jax.jit(function) if self.jitted and xp is jnp else function

    def term(self):
        parameters = self.parameters and np.multiply(self.parameters, np.array([self.numbers]))
        return pajax.Term(
            self.rows, self.function(), strength=self.strength, factors=self.factors, parameters=parameters
        )


@dataclasses.dataclass(frozen=True)
class Drawn:
    sites: int
    spins: tuple | int  # the states, or the components of unit vectors
    terms: tuple[DrawnTerm, ...]
    composition: tuple | None = None  # (sites, counts) for each sublattice
    empty: tuple = ()  # sites

    def model(self, **options):
        options["composition"] = self.composition
        options["occupied"] = ~np.isin(range(self.sites), self.empty) if self.empty else None
        terms = {f"term {number}": term.term() for number, term in enumerate(self.terms)}
        spins = pajax.unit_vectors(self.spins) if isinstance(self.spins, int) else self.spins
        return pajax.hamiltonian(self.sites, spins=spins, terms=terms, **options)

    @functools.cached_property
    def points(self):
        """The states of a spin and their weights. On a sphere, a quadrature rule."""
        if not isinstance(self.spins, int):
            return [np.array(s) if np.ndim(s) else s for s in self.spins], np.ones(len(self.spins))
        around = np.arange(20) * np.pi / 10 + 0.1
        heights, weights = np.polynomial.legendre.leggauss(9) if self.spins == 3 else (np.zeros(1), np.ones(1))
        vectors = [((1 - z**2) ** 0.5 * np.cos(a), (1 - z**2) ** 0.5 * np.sin(a), z) for z in heights for a in around]
        return list(np.array(vectors)[:, : self.spins]), np.repeat(weights / weights.sum() / 20, 20)

    @functools.cached_property
    def codes(self):
        codes = np.indices((len(self.points[0]),) * self.sites).reshape(self.sites, -1).T
        codes = codes[~codes[:, list(self.empty)].any(1)]
        for sites, counts in self.composition or ():
            codes = codes[(np.sort(codes[:, sites]) == np.repeat(range(len(counts)), counts)).all(1)]
        return codes

    @property
    def states(self):
        return np.array(self.points[0])[self.codes]

    def table(self, term, row):
        width, function = len(term.rows[0]), term.function(np)
        own = [np.multiply(term.numbers, term.parameters[row])] if term.parameters else []
        values = [function(*spins, *own) for spins in itertools.product(self.points[0], repeat=width)]
        return np.array(values, float).reshape((len(self.points[0]),) * width)

    @functools.cached_property
    def term_energies(self):
        """`(terms, states)`, without the strengths."""

        def total(term):
            tables = [self.table(term, row) for row in range(len(term.rows) if term.parameters else 1)]
            each = zip(term.factors or itertools.repeat(1), itertools.cycle(tables), term.rows)
            whole = [(factor * set(row).isdisjoint(self.empty), table, row) for factor, table, row in each]
            return sum(factor * table[tuple(self.codes[:, row].T)] for factor, table, row in whole)

        return np.array(list(map(total, self.terms)))

    @property
    def energies(self):
        return np.array([term.strength for term in self.terms]) @ self.term_energies

    def at(self, beta):
        """ln Z, and the probability of each state."""
        log_weights = np.log(self.points[1])[np.delete(self.codes, list(self.empty), 1)].sum(1) - beta * self.energies
        return scipy.special.logsumexp(log_weights), scipy.special.softmax(log_weights)

    def with_term(self, number, **changes):
        terms = [dataclasses.replace(t, **changes) if n == number else t for n, t in enumerate(self.terms)]
        return dataclasses.replace(self, terms=tuple(terms))


def reals(count):
    """Irrational, and of size about 1. Hypothesis's own floats are mostly extreme."""
    return st.integers(0, 999).map(lambda n: tuple(np.random.default_rng(n).uniform(-1, 1, count).tolist()))


def formulas(width):
    """Of numbers, as people write them: with truth values that are added, and powers of whole numbers."""
    spin = st.sampled_from(SPINS[:width])
    truth = st.builds("({} {} {})".format, spin, st.sampled_from(["==", "!=", "<", ">="]), spin | st.just("1"))
    simple = st.one_of(
        st.builds("({} + {})".format, truth, truth),
        st.builds("2 ** {}".format, spin),
        truth,
        spin,
        st.builds("xp.cos({} - 2 * {})".format, spin, spin),
        st.builds("(w[2] if {} else w[3])".format, truth),
        st.builds("xp.where({}, w[2], {})".format, truth, spin),
        st.builds("({} * w)[1]".format, spin),
    )
    product = st.lists(simple, min_size=1, max_size=2).map(" * ".join)
    return st.builds("-1.0 * {}".format, product) | st.builds("w[0] * {} + w[1] * {}".format, product, product)


def vector_formulas(width, components):
    axis, matrix = f"w[:{components}]", f"w[:{components**2}].reshape({components}, -1)"
    if width == 1:
        return st.sampled_from([f"-s @ {axis}", f"-((s @ {axis}) ** 2)", f"s @ {matrix} @ s", "w[0] * s[0] ** 4"])
    twist = "w[:3] @ xp.cross(s, t)" if components == 3 else "w[0] * (s[0] * t[1] - s[1] * t[0])"
    return st.sampled_from([f"s @ {matrix} @ t", "-s @ t", twist, "w[0] * (s @ t) ** 2", f"xp.cos(s @ t + s @ {axis})"])


def operations():
    """A finite number, from two unit vectors s and t, a real parameter r that may be 0, and a whole one n."""

    def any_of(patterns, *parts):
        return st.builds(str.format, st.sampled_from(patterns.split("; ")), *parts)

    whole = any_of("n; (n & 2); (n // 2); (n % 3); (n ^ 5); ~n; (n | 1); (n >> 1); abs(n)")
    spin = any_of("s[0]; t[2]; (s @ t); s[n % 3]; xp.cross(s, t)[1]; abs(s - t).max(); xp.floor(4 * t[0])")

    def further(real):
        plain = any_of("({} > {}); ({} <= {}); (xp.floor({}) == xp.ceil({}))", real, real)
        truth = plain | any_of("({} & {}); ({} | ~{}); ({} ^ {}); xp.array([{}, {}]).any()", plain, plain)
        return st.one_of(
            any_of("({} + {}); ({} * {}); ({} - 3 * {}); xp.maximum({}, {}); ({} / (1 + {} ** 2))", real, real),
            any_of("xp.sin({}); xp.tanh({}); xp.arctan({}); xp.log1p({} ** 2); abs({}) ** 0.3; ({} % 0.7)", real),
            any_of("xp.round(xp.floor(5 * {}) / 2); xp.expm1(-abs({})); xp.sign({}); xp.clip({}, -0.3, r)", real),
            any_of("xp.where(r > 0, r**-3 * {}, 0); xp.where({0} > 0.1, xp.log({0}), 1); xp.trunc(3 * {})", real),
            any_of("xp.where({}, {}, {}); ({} * {} + {}); (((3 * {}) & {}.astype(int)) + {})", truth, real, real),
        )

    return further(st.recursive(spin | spin | any_of("(1.0 * {}); r", whole), further, max_leaves=4))


@st.composite
def terms(draw, sites, spins):
    vectors = isinstance(spins, int) or np.ndim(spins) == 2
    width = draw(st.sampled_from([2, 1] if vectors else [2, 1, 3]))
    rows = draw(st.lists(st.tuples(*[st.integers(0, sites - 1)] * width), min_size=1, max_size=2 * sites))
    source = draw(vector_formulas(width, spins if isinstance(spins, int) else 2) if vectors else formulas(width))
    factors = draw(st.none() | reals(len(rows)) | st.tuples(*[st.sampled_from([1.0, -1.0, 0.0])] * len(rows)))
    strength = draw(st.sampled_from([1.0, -0.5, 2**0.5, 0.0]))
    parameters = draw(st.none() | st.none() | st.tuples(*[reals(9)] * len(rows)))
    return DrawnTerm(
        tuple(rows), source, draw(reals(9)), strength, factors, vectors and draw(st.booleans()), parameters
    )


@st.composite
def with_a_penalty(draw, drawn):
    """A hard constraint that some states meet, as a strength, as factors, or in one table with ordinary energies."""
    size, state = draw(st.sampled_from([1e6, 1e8 * np.pi, 1e5, 1e12, 1e20])), draw(st.sampled_from(drawn.spins))
    pairs = st.sampled_from(list(itertools.permutations(range(drawn.sites), 2)))
    rows, broken = (
        tuple(draw(st.lists(pairs, min_size=2, max_size=drawn.sites + 1))),
        f"(s == {state}) * (t == {state})",
    )
    penalty = draw(
        st.sampled_from(
            [
                DrawnTerm(rows, broken, (), size, None),
                DrawnTerm(rows, f"xp.where({broken}, {size}, -0.3 * (s == t))", (), 1.0, None),
                DrawnTerm(rows, broken, (), 1.0, (0.7, *[size] * (len(rows) - 1))),
            ]
        )
    )
    return dataclasses.replace(drawn, terms=(*drawn.terms, penalty))


@st.composite
def hamiltonians(draw, spaces=(*DISCRETE, CLOCK, 2, 3), penalties=True):
    """With energies of size about 1, but for a penalty."""
    spins = draw(st.sampled_from(spaces))
    spins = spins if isinstance(spins, int) else tuple(spins)
    most = 5 - spins if isinstance(spins, int) else min(9, int(np.log(MOST_STATES) / np.log(len(spins))))
    sites = most - draw(st.integers(0, most - 2))
    drawn = Drawn(sites, spins, tuple(draw(st.lists(terms(sites, spins), min_size=1, max_size=3))))
    spread = drawn.energies.std()
    assume(spread > 1e-3)
    unit = 2.0 ** -np.round(np.log2(spread))
    drawn = Drawn(sites, spins, tuple(dataclasses.replace(t, strength=t.strength * unit) for t in drawn.terms))
    assume(abs(drawn.energies).max() < 30)
    return draw(with_a_penalty(drawn)) if penalties and np.ndim(spins) == 1 and draw(st.booleans()) else drawn


@st.composite
def diluted(draw):
    """Site 0 stays, since a spelling puts its constant there."""
    drawn = draw(hamiltonians())
    empty = draw(st.sets(st.integers(1, drawn.sites - 1), min_size=1, max_size=2))
    assume((drawn := dataclasses.replace(drawn, empty=tuple(sorted(empty)))).energies.std() > 0.1)
    return drawn


@st.composite
def with_moves(draw):
    """A model, and a list of moves for it: swaps at a fixed composition, or else flips beside single spins."""
    drawn, generator = draw(hamiltonians()), np.random.default_rng(draw(st.integers(0, 999)))
    discrete, order = not isinstance(drawn.spins, int), generator.permutation(drawn.sites)
    if discrete and draw(st.booleans()):
        parts = np.array_split(order, draw(st.integers(1, 2)))
        state = drawn.codes[generator.choice(np.flatnonzero(drawn.energies < 30))]
        composition = tuple((part.tolist(), np.bincount(state[part], minlength=len(drawn.spins))) for part in parts)
        drawn, pair = dataclasses.replace(drawn, composition=composition), parts[0][[0, -1]]
        assume(np.mean(drawn.energies < 30) > 0.05)
        own = pajax.Proposal(lambda key, spins: spins.at[pair].set(spins[pair[::-1]]))
        return drawn, draw(st.sampled_from([["metropolis"], ["metropolis"], [own, "metropolis"]]))
    assume(not discrete or len(drawn.spins) == 2 or sorted(np.negative(drawn.spins).tolist()) == sorted(drawn.spins))
    flip = pajax.Flip([generator.permutation(order)[: 1 + len(order) // 2] for _ in order])
    shift = pajax.Proposal(lambda key, spins: jnp.roll(spins, jax.random.choice(key, jnp.array([-1, 1])), axis=0))
    return drawn, draw(st.sampled_from([["metropolis", flip], [flip, shift, "metropolis"]]))


def with_dense_terms(drawn, copies=256):
    """The same model, in which each row of two sites comes so often that its term counts as dense."""

    def repeated(term):
        factors = tuple(factor / copies for factor in term.factors or [1] * len(term.rows)) * copies
        parameters = term.parameters and term.parameters * copies
        return dataclasses.replace(term, rows=term.rows * copies, factors=factors, parameters=parameters)

    return dataclasses.replace(drawn, terms=tuple(repeated(t) if len(t.rows[0]) == 2 else t for t in drawn.terms))


@dataclasses.dataclass(frozen=True)
class Spelling:
    """Another way to write a model. H becomes unit · (H + constant)."""

    unit: float
    constant: float
    shuffle: int  # a seed for the order of the sites, the states and the terms

    def of(self, drawn):
        assume(self.unit * abs(drawn.energies).max() < 1e35)  # which 32 bits can hold
        generator = np.random.default_rng(self.shuffle)
        sites, spins = generator.permutation(drawn.sites), drawn.spins
        if not isinstance(spins, int):
            spins = tuple(spins[place] for place in generator.permutation(len(spins)))
        terms = [*drawn.terms, *[DrawnTerm(((0,),), "1.0", (), self.constant, None)] * bool(self.constant)]
        in_table = generator.random(len(terms)) < 0.5

        def respelled(term, in_table):
            changes = (
                {"source": f"{self.unit} * ({term.source})"} if in_table else {"strength": self.unit * term.strength}
            )
            return dataclasses.replace(term, rows=tuple(map(tuple, sites[np.array(term.rows)].tolist())), **changes)

        return Drawn(drawn.sites, spins, tuple(map(respelled, terms, in_table)), empty=tuple(sites[list(drawn.empty)]))


def spellings():
    units, constants = st.sampled_from([1.0, 1.602e-21, 11604.5, 6e20]), st.sampled_from([0.0, 12.3])
    return st.builds(Spelling, units, constants, st.integers(0, 999))


ENGINES = st.sampled_from(["native", "xla"])
