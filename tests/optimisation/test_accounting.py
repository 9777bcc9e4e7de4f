"""A reader obeys, refuses or warns of every line, key and attribute."""

import gzip
import itertools
import json
import tracemalloc

import dimod
import jax
import networkx
import numpy as np
import pytest
import scipy.sparse

import pajax
from pajax.reading import unpacking
from tests.reference import all_states

TERMS = "0 0 -2\n1 1 1\n0 1 4\n"
NAMES = [
    "a",
    "c",
    "C",
    "C++",
    "#1",
    "#2",
    "%x",
    "!",
    "Room #1",
    "Room #2",
    "a–b",
    "a-b",
    "Müller",
    "Möller",
    "New York",
]


@pytest.fixture
def read(tmp_path):
    def read(content, format, encoding="utf-8", **options):
        (tmp_path / "problem").write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return pajax.read_instance(tmp_path / "problem", format, **options)

    return read


def values(instance):
    return instance.objective(instance.model.energy(all_states(instance.model.num_spins)))


@pytest.mark.filterwarnings("ignore:.*letter case or width")
@pytest.mark.parametrize(("separator", "encoding"), list(itertools.product("\t,; ", ("utf-8", "cp1252"))))
def test_a_ring_of_any_names_keeps_its_edges(read, separator, encoding):
    generator = np.random.default_rng(0)
    for _ in range(40):
        names = [str(name) for name in generator.choice(NAMES, 4, replace=False)]
        cells = [f'"{name}"' if separator == " " and (" " in name or name == "!") else name for name in names]
        rows = [("source", "target", "weight"), *((cells[i - 1], cells[i], str(i + 1)) for i in range(4))]
        content = "".join(separator.join(row) + "\n" for row in rows[:None]) + "# a last remark\n"
        instance = read(content, "maxcut", encoding)
        assert sorted(instance.labels) == sorted(names) and values(instance).max() == 10, content


def test_names_that_look_the_same_are_one_site(read):
    rows = "source,target\nNew York,Caf\u00e9\nCafe\u0301\u200b,x\nx\u00a0,New\u00a0York\n"
    assert read(rows, "maxcut").labels == ["New York", "Café", "x"]


def test_names_like_comments_in_a_list_without_a_header(read):
    for end in ("", " 1", " {'weight': 1}"):
        assert (
            values(
                read("".join(f"{u} {v}{end}\n" for u, v in itertools.pairwise(["a", "#1", "c", "d", "a"])), "maxcut")
            ).max()
            == 4
        )


@pytest.mark.parametrize(
    ("head", "lowest"),
    [
        ("c id : 0\nc scale : 3\nc offset : 1\np qubo 0 2 2 1\n", -3),
        ("# constant: 10\n", 8),
        ("c offset 10\n", 8),
        ("# seed=3, offset=10\n", 8),
        ("# made with constant care\n# best known: -2\n", -2),
    ],
)
def test_declared_numbers_are_obeyed(read, head, lowest):
    assert values(read(head + TERMS, "qubo")).min() == lowest


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# scale: 3\n" + TERMS, "line 1 .*cannot be understood"),
        ("# penalty = 5\n# add a constant of 10 to it\n" + TERMS, "line 1 .*and 1 more"),
        ("# sense: maximize\n" + TERMS, "cannot be understood"),
        ("a b 3\n" + TERMS, "line 1 .*cannot be understood"),
        ("source,target,weight,sign\n0,1,2,-1\n", "column 'sign' are not used"),
        ("source,target,weight\na,b,1\n#a,d,2\n", "line 3 .*taken for a comment"),
        ("source,target,weight\na,b,1\n#1,b,2\n", "line 3 .*taken for a term"),
        ("0 1 {'J': 2}\n1 2 {'J': 3}\n", "'J' are not used"),
        ("0;1;1.500\n1;2;2.250\n", "thousands"),
    ],
)
def test_what_is_not_understood_gives_a_warning(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content, "qubo")


SQUARE = networkx.cycle_graph(4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("source;target;weight\na;b;1.500\nb;d;900\n", "line 2 .*thousands"),
        ("0;1;1.500\n1;2;900\n", "line 1 .*thousands"),
        (",4,2\n1,2,1\n2,4,1\n", "line 1 .*missing"),
        ("\t4\t2\n1\t2\t1\n2\t4\t1\n", "line 1 .*missing"),
        ("source,target,weight\n,4,2\n1,2,1\n2,4,1\n", "line 2 .*missing"),
        ("source,target,weight\na,b,1\nc,b,\n", "line 3 .*missing"),
        ("0 1 5%\n1 2 1\n", "not a number"),
        ("# constant: 1,5\n0 1 1\n", "not a number"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "line 3 .*in both"),
        (json.dumps({"edges": [[0, 1, 1]]}, indent=1), "is JSON"),
        (json.dumps([[0, 1, 1]]), "is JSON"),
        ("\n".join(networkx.generate_gml(SQUARE)), "is GML"),
        ("\n".join(networkx.generate_graphml(SQUARE)), "GraphML"),
        ("4 4\n2 4\n1 3\n2 4\n1 3\n", "METIS"),
        ("% a path\n3 2\n2\n1 3\n2\n", "METIS"),
        ("3 2 001\n2 5\n1 5 3 7\n2 7\n", "METIS"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, "maxcut")


def test_a_polynomial_keeps_its_constant():
    terms = {(): 5, (0,): -2, (1,): 1, (0, 1): 4}
    for problem, format in (
        (terms, "qubo"),
        ({frozenset(key): value for key, value in terms.items()}, "qubo"),
        (dimod.BinaryPolynomial(terms, "BINARY"), None),
    ):
        assert sorted(values(pajax.as_instance(problem, format))) == [3, 5, 6, 8]


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_what_dimod_exports_keeps_the_models_energies(vartype):
    model = dimod.generators.gnp_random_bqm(list("abcd"), 0.8, vartype, random_state=0)
    model.offset = 7
    for problem, same in (
        (dimod.to_networkx_graph(model), model),
        (model.to_qubo(), model.change_vartype("BINARY", False)),
        (model.to_ising(), model.change_vartype("SPIN", False)),
    ):
        instance = pajax.as_instance(problem)
        assert [same.energy(instance.assignment(state)) for state in all_states(4)] == pytest.approx(values(instance))
    with pytest.raises(ValueError, match="clashes"):
        pajax.as_instance(dimod.to_networkx_graph(model), "maxcut")


def test_objects_that_could_mean_another_problem():
    for problem in ({"0,0": -1, "1,1": -1, "0,1": 3}, {"(0, 1)": 3}, [(0, 0, -1), (1, 1, -1), (0, 1, 3)]):
        with pytest.raises(ValueError, match=r"tuple|as a dict"):
            pajax.as_instance(problem, "qubo")
    for problem, message in (
        ([[0, 0, -1], [1, 1, -1], [0, 1, 3]], "taken for a matrix"),
        (networkx.Graph([(0, 1, {"capacity": 3})]), "'capacity' are not used"),
        (networkx.Graph([(0, 1)], scale=3), "'scale' are not used"),
    ):
        with pytest.warns(UserWarning, match=message):
            pajax.as_instance(problem, "qubo")


def test_small_integers_are_widened_before_they_are_summed():
    matrix = scipy.sparse.coo_array((np.int8([100, 100]), ([0, 0], [1, 1])), (2, 2))
    assert values(pajax.as_instance(matrix, "qubo")).max() == 200


@pytest.mark.parametrize(
    "head", ["", "source target weight\n", "%%MatrixMarket matrix coordinate real general\n9 9 20000\n"]
)
def test_reading_stays_within_the_room_that_it_asks_for(read, head, monkeypatch):
    content = gzip.compress((head + "".join(f"{1 + i % 4} {5 + i % 5} 0.5\n" for i in range(20_000))).encode())
    with monkeypatch.context() as patch:
        patch.setattr(unpacking, "_CHUNK", 2**14)
        read(content, "ising")
        tracemalloc.start()
        read(content, "ising")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    monkeypatch.setattr(unpacking, "host_memory", lambda: peak)
    with pytest.raises(ValueError, match=r"too large.*free memory"):
        read(content, "ising")


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_a_polynomial_of_any_degree_keeps_its_energies(vartype):
    generator = np.random.default_rng(0)
    terms = {
        tuple(generator.choice(14, degree, replace=False).tolist()): generator.normal() for degree in (*range(15), 3, 3)
    }
    polynomial, states = (
        dimod.BinaryPolynomial(terms, vartype),
        all_states(14)[[0, *generator.integers(2**14, size=30)]],
    )
    for instance in (
        pajax.as_instance(polynomial),
        pajax.as_instance(terms, "qubo" if vartype == "BINARY" else "ising"),
    ):
        expected = [polynomial.energy(instance.assignment(state)) for state in states]
        np.testing.assert_allclose(instance.objective(instance.model.energy(states)), expected, atol=1e-12)


@pytest.mark.slow
def test_the_largest_value_of_a_polynomial_is_found():
    terms = {tuple(range(14)): 9, (0, 1, 2): -2, (3, 4): -1, (5,): -1, (6, 6, 7): -1, (): 3}
    instance = pajax.as_instance(terms, "qubo", maximize=True)
    best = pajax.minimize(jax.random.key(0), instance.model, population=2**14, sweeps=1)
    assert instance.objective(best.energy) == values(instance).max() == 7
