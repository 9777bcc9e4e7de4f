"""The kinds of file that other programs write, and problems in memory."""

import bz2
import gzip
import lzma

import dimod
import networkx
import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse

import pajax
from pajax.reading import unpacking
from tests.reference import all_states, data_file

TRIANGLE = "2 3 / 1 1 -4 / 1 2 2 / 2 2 -3"


@pytest.fixture
def read(tmp_path):
    def read(content, format, name="problem.txt", **options):
        data = content if isinstance(content, bytes) else (content.replace(" / ", "\n") + "\n").encode()
        (tmp_path / name).write_bytes(data)
        return pajax.read_instance(tmp_path / name, format, **options)

    return read


def values(instance):
    return instance.objective(instance.model.energy(all_states(instance.model.num_spins)))


@pytest.mark.parametrize(
    ("content", "format", "options", "spins", "best"),
    [
        (TRIANGLE, "qubo", {"name": "a.sparse"}, 2, -4),
        (TRIANGLE, "qubo", {"name": "a.sparse", "symmetric": False}, 2, -5),
        (TRIANGLE, "qubo", {"symmetric": True}, 2, -4),
        (f"# Vars Non-zeros / {TRIANGLE}", "qubo", {}, 2, -4),
        ("2 4 / 1 1 -4 / 1 2 2 / 2 1 2 / 2 2 -3", "qubo", {"name": "a.sparse"}, 2, -4),
        (f"1 / {TRIANGLE}", "qubo", {}, 2, -4),
        (f"2 / 1 1 / 1 1 7 / {TRIANGLE}", "qubo", {"number": 2}, 2, -4),
        ("# ObjectiveOffset 5 / 2 2 / 1 1 -1 / 2 2 -1", "qubo", {}, 2, 3),
        ("# vartype=BINARY / 0 0 -1 / 1 1 -1 / 0 1 3", "qubo", {}, 2, -1),
        ("c----- / p qubo 0 2 2 1 / cnodes / 0 0 -4 / 1 1 -3 / c===== / 0 1 2", "qubo", {}, 2, -5),
        ("weight,source,target / 3,0,1 / 5,1,2", "ising", {}, 3, -8),
        ("# J i j / 3 0 1 / 5 1 2", "ising", {}, 3, -8),
        (",source,target / 0,1,2 / 1,2,3 / 2,3,1", "ising", {}, 3, -1),
        ('note;to;weight;from;x / "a; b";1;3;0; / ;2;5;1;7', "ising", {}, 3, -8),
        ("source,target,weight / a,b,3 / c,b,5", "ising", {}, 3, -8),
        ("0 1 / 1 2 / 2 0", "maxcut", {}, 3, 2),
        ("0 1 / 1 2", "maxcut", {}, 3, 2),
        ("4 3 / 1 2 / 2 3 / 3 1", "maxcut", {}, 4, 2),
        ("c a graph / p edge 4 3 / e 1 2 / e 2 3 / e 3 1", "maxcut", {}, 4, 2),
        ("a b 3 / c b 5", "maxcut", {}, 3, 8),
        ("a b {'weight': np.float64(3.0)} / c b {}", "maxcut", {}, 3, 4),
        ("0 -1.5 / 0 1 2 / 1 1", "ising", {}, 2, -4.5),
        ("1 2 / 0 1 2 / 0 1 / 1 2 1", "ising", {}, 3, -4),
        ("0 1 2 / 1 0 3 / 2 3 0", "maxcut", {}, 3, 5),
        ("3 / -1 2 0 / 0 -1 2 / 0 0 -1", "qubo", {}, 3, -2),
        ("0 1 1 / 1 2 1 / 0 2 1", "maxcut", {}, 3, 2),
        ("128 129 1 / 132 133 1", "ising", {"drop_unused": True}, 4, -2),
    ],
)
def test_files_give_their_optimum(read, content, format, options, spins, best):
    instance = read(content, format, **options)
    found = values(instance)
    assert (instance.model.num_spins, found.max() if format == "maxcut" else found.min()) == (spins, best)


@pytest.mark.parametrize(
    ("content", "format", "options", "message"),
    [
        ("# vartype=BINARY / 0 0 -1 / 0 1 3", "ising", {}, "BINARY, which clashes with format='ising'"),
        ("# vartype=SPIN / 0 1 3", "qubo", {}, "SPIN, which clashes"),
        ("# ObjectiveOffset five / 0 1 3", "qubo", {}, "not a number"),
        (TRIANGLE, "ising", {"name": "a.qs"}, "a QUBO by its name"),
        ("p qubo 0 2 0 1 / 0 1 1", "qubo", {"symmetric": True}, "clashes with symmetric=True"),
        ("0 1 1 / 1 0 2", "qubo", {"symmetric": True}, "in both"),
        (f"2 / {TRIANGLE} / {TRIANGLE}", "qubo", {}, "pass number= from 1 to 2"),
        (f"3 / {TRIANGLE} / {TRIANGLE}", "qubo", {"number": 1}, "cut short"),
        (TRIANGLE, "ising", {"number": 2}, "holds one instance"),
        ("5 6 / 1 2 / 2 3 / 3 4", "maxcut", {}, "announces 6 terms"),
        ("p edge 3 1 / n 1 5 / e 1 2", "maxcut", {}, "line 2 .*expected an edge"),
        ("p cnf 3 1 / 1 2 0", "maxcut", {}, "kind of problem"),
        ("weight,source,target / #DIV/0!,0,1 / 5,1,2", "ising", {}, "line 2 .*not a number"),
        ("source,target,weight / a,b, / b,c,1", "ising", {}, "line 2 .*'weight' is missing"),
        ("source,target,a,b / 0,1,2,3", "ising", {}, "which column"),
        ("source,target,weight / 0,1,2 / 1,2", "ising", {}, "line 3 .*a column is missing$"),
        ("source,target,weight / 0,1,2,5", "ising", {}, "decimals with a point"),
        ("%%MatrixMarket matrix coordinate complex general / 1 1 1 / 1 1 1 1", "ising", {}, "must be real"),
        ("%%MatrixMarket matrix coordinate real general / 2 2 2 / 1 2 1", "ising", {}, "cut short"),
        ("0 1 0 0 / 2 0 0 0 / 0 0 0 1 / 0 0 1 0", "ising", {}, "neither symmetric nor triangular"),
        (b"0 1 1\n1 2", "ising", {}, "cut short"),
        (b"0 1 1\n" + b"1" * 2_000_000, "ising", {}, "line 2 .*limit of 1,000,000 characters"),
        (gzip.compress(b"0 1 1\n" * 99, mtime=0)[:-9], "ising", {}, "cut short or damaged"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_clashes_and_faults_are_refused_with_their_cause(read, content, format, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, format, **options)


def test_what_a_file_leaves_open_gives_a_warning(read):
    with pytest.warns(UserWarning, match="symmetric=True"):
        assert values(read(TRIANGLE, "qubo")).min() == -5
    with pytest.warns(UserWarning, match="130 of the 134 .*drop_unused"):
        assert read("128 129 1 / 132 133 1", "ising").model.num_spins == 134
    with pytest.warns(UserWarning, match="could be a 3x3 matrix"):
        assert values(read("1 2 3 / 2 3 1 / 3 1 2", "maxcut")).max() == 5
    instance = read("128 129 1 / 132 133 1", "ising", drop_unused=True)
    assert instance.assignment([1, -1, -1, 1]) == {128: 1, 129: -1, 132: -1, 133: 1}


@pytest.mark.parametrize("module", [gzip, lzma, bz2])
def test_packed_files_are_read_within_the_limit(read, module, monkeypatch):
    packed = module.compress(TRIANGLE.replace(" / ", "\n").encode())
    assert values(read(packed, "qubo", name="a.qs.xz")).min() == -4
    monkeypatch.setattr(unpacking, "MAX_UNPACKED_BYTES", 20)
    with pytest.raises(ValueError, match="unpacks to more than"):
        read(packed, "qubo")


@pytest.mark.parametrize("seed", range(8))
def test_a_random_matrix_means_the_same_from_every_writer_and_in_memory(seed, tmp_path):
    generator, size = np.random.default_rng(seed), 3 + seed % 4
    upper = np.triu(generator.normal(size=(size, size)))
    matrix, s = upper + np.triu(upper, 1).T, all_states(size)
    ising = ((s @ np.triu(upper, 1)) * s).sum(1) + s @ upper.diagonal()
    qubo, graph = (((s > 0) @ matrix) * (s > 0)).sum(1), networkx.from_numpy_array(matrix)
    matrices = {
        "a.npy": lambda path: np.save(path, matrix),
        "a.txt": lambda path: np.savetxt(path, matrix),
        "a.csv.gz": lambda path: np.savetxt(path, matrix, delimiter=","),
        "b.csv": pandas.DataFrame(matrix).to_csv,
        "a.mtx": lambda path: scipy.io.mmwrite(path, matrix),
        "b.mtx": lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(matrix)),
        "c.mtx": lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(matrix), symmetry="general"),
    }
    lists = {
        "a.edges": lambda path: networkx.write_edgelist(graph, path),
        "b.edges": lambda path: networkx.write_weighted_edgelist(graph, path),
        "c.csv": networkx.to_pandas_edgelist(graph)[["weight", "target", "source"]].to_csv,
    }
    for name, write in (matrices | lists).items():
        write(tmp_path / name)
        np.testing.assert_allclose(values(pajax.read_instance(tmp_path / name, "ising")), ising, atol=1e-12)
        if name in matrices:
            np.testing.assert_allclose(values(pajax.read_instance(tmp_path / name, "qubo")), qubo, atol=1e-12)
    terms = {(u, v): data["weight"] for u, v, data in graph.edges(data=True)}
    split = (upper.diagonal(), {pair: value for pair, value in terms.items() if pair[0] != pair[1]})
    for problem in (matrix, upper, scipy.sparse.csr_matrix(matrix), pandas.DataFrame(matrix), graph, terms, split):
        np.testing.assert_allclose(values(pajax.as_instance(problem, "ising")), ising, atol=1e-12)
    np.testing.assert_allclose(values(pajax.as_instance(matrix, "qubo")), qubo, atol=1e-12)


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_a_dimod_model_keeps_its_labels_and_energies(vartype):
    model = dimod.generators.gnp_random_bqm(["a", (1, 2), 7, frozenset("x")], 0.8, vartype, random_state=0)
    instance = pajax.as_instance(model)
    assert [model.energy(instance.assignment(state)) for state in all_states(4)] == pytest.approx(values(instance))
    with pytest.raises(ValueError, match="clashes"):
        pajax.as_instance(model, "maxcut")


def test_a_graph_keeps_its_labels_and_needs_a_format():
    graph = networkx.grid_2d_graph(2, 3)
    graph.add_node("alone")
    instance, state = pajax.as_instance(graph, "maxcut"), np.array([1, -1, -1, 1, 1, -1, 1])
    side = [label for label, spin in instance.assignment(state).items() if spin > 0]
    assert instance.objective(instance.model.energy(state)) == networkx.cut_size(graph, side) and "alone" in side
    for problem, format, cause in (
        (graph, None, "pass format"),
        (graph.to_directed(), "maxcut", "both orders"),
        ({(0, 1, 2): 1}, "maxcut", "more than two"),
        (np.ones((2, 3)), "qubo", "square"),
        ({(0, 1): np.nan}, "qubo", "finite"),
    ):
        with pytest.raises(ValueError, match=cause):
            pajax.as_instance(problem, format)


def test_public_files_of_one_problem_agree():
    sparse, qbsolv = (pajax.read_instance(data_file(name), "qubo") for name in ("bqp50-1.sparse", "bqp50_1.qubo"))
    states = np.random.default_rng(0).choice([-1, 1], (20, 50))
    np.testing.assert_array_equal(
        *(sign * i.objective(i.model.energy(states)) for sign, i in ((1, sparse), (-1, qbsolv)))
    )
    karate = pajax.read_instance(data_file("karate.mtx"), "maxcut").model
    assert networkx.is_isomorphic(networkx.Graph(karate.edges.tolist()), networkx.karate_club_graph()) and karate.packed


def test_paising_columns_are_found_by_name(tmp_path):
    path = data_file("MSC_L64_R20000_run_0.dat")
    table = pandas.DataFrame(
        np.loadtxt(path), columns=["beta", "e", "c", "|m|", "m2", "m4", "betaF/N", "S/N", "R", "lnQ"]
    )
    table.assign(note="a b").iloc[:, ::-1].to_csv(tmp_path / "a.csv")
    ours, theirs = (pajax.read_paising(file, num_spins=4096) for file in (tmp_path / "a.csv", path))
    np.testing.assert_array_equal(ours.moments.sums, theirs.moments.sums)
    table.rename(columns={"m4": "other"}).iloc[:, ::-1].to_csv(tmp_path / "a.csv")
    with pytest.raises(ValueError, match="no column is named m⁴"):
        pajax.read_paising(tmp_path / "a.csv", num_spins=4096)


@pytest.mark.parametrize("other", ["FE", "Ｆｅ"])
def test_names_that_differ_in_case_or_width_stay_apart_and_warn(read, other):
    with pytest.warns(UserWarning, match=f"'Fe' and '{other}'.*letter case or width"):
        assert read(f"source,target,weight / Fe,O,1 / O,{other},2", "ising").labels == ["Fe", "O", other]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("rows", [0, 30_000])
def test_a_name_keeps_its_letters_wherever_it_first_comes(read, encoding, rows):
    content = "source,target,weight\n" + "a,b,1\n" * rows + "a,b,1\nb,Zürich,2\n"
    assert read(content.encode(encoding), "ising").labels == ["a", "b", "Zürich"]
