import itertools
import re

import jax
import networkx
import numpy as np
import pytest

import pajax
from pajax._arrays import Constant
from pajax.geometry.colouring import colouring
from pajax.geometry.graph import graph_of
from tests.reference import assert_sound_plan

# The dimension, the neighbours of a site, and the self-avoiding walks of four steps (OEIS A001412 and others).
KINDS = {
    "hypercubic": (3, 6, 726),
    "triangular": (2, 6, 618),
    "honeycomb": (2, 3, 24),
    "kagome": (2, 4, None),
    "diamond": (3, 4, 108),
    "pyrochlore": (3, 6, None),
    "bcc": (3, 8, 2648),
    "fcc": (3, 12, 14700),
}


def count_walks(graph):
    paths = [[next(iter(graph))]]
    for _ in range(4):
        paths = [[*path, site] for path in paths for site in graph[path[-1]] if site not in path]
    return len(paths)


@pytest.mark.parametrize("kind", KINDS)
def test_a_lattice_has_its_known_neighbourhood(kind):
    dimensions, degree, walks = KINDS[kind]
    graph = networkx.MultiGraph(pajax.lattice((6,) * dimensions, kind=kind).edges.tolist())
    assert {count for _, count in graph.degree} == {degree}
    if walks is None:  # its sites are the bonds of another lattice
        parent = pajax.lattice((6,) * dimensions, kind={"kagome": "honeycomb", "pyrochlore": "diamond"}[kind])
        walks = count_walks(networkx.line_graph(networkx.Graph(parent.edges.tolist())))
    assert count_walks(graph) == walks


@pytest.mark.parametrize("kind", KINDS)
def test_no_block_holds_neighbours_for_any_sides_and_boundaries(kind):
    generator, dimensions = np.random.default_rng(0), KINDS[kind][0]
    for _ in range(60):
        boundary = generator.choice(["open", "periodic"], dimensions).tolist()
        lattice = pajax.lattice(generator.integers(1, 8, dimensions), kind=kind, boundary=boundary)
        assert_sound_plan(pajax.ferromagnet(lattice))


def test_open_boundaries_cut_the_bonds_that_cross_them():
    for periodic in itertools.product((False, True), repeat=2):
        lattice = pajax.lattice((3, 5), boundary=["periodic" if closed else "open" for closed in periodic])
        grid = networkx.grid_2d_graph(3, 5, periodic)
        assert sorted(map(sorted, lattice.edges.tolist())) == sorted(
            sorted(5 * x + y for x, y in e) for e in grid.edges
        )


def test_a_spin_glass_takes_couplings_by_cell_or_by_edge():
    lattice = pajax.lattice((2, 3), kind="honeycomb", boundary=("open", "periodic"))
    by_cell = pajax.spin_glass(pajax.random_couplings(jax.random.key(0), lattice), lattice)
    by_edge, spins = pajax.spin_glass(by_cell.couplings, lattice), np.random.default_rng(0).choice([-1, 1], (2, 3, 2))
    assert by_cell.packed and by_cell.couplings.shape == (15,)
    assert by_edge.energy(spins) == -by_cell.couplings @ spins.ravel()[lattice.edges].prod(1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: pajax.lattice((4, 4), kind="fcc"), "has 3 dimensions"),
        (lambda: pajax.lattice((4, 4), kind="penrose"), "kind must be one of"),
        (lambda: pajax.lattice((4, 4), boundary=["open"]), "one for each of the 2 axes"),
        (lambda: pajax.lattice((4, 4), boundary="free"), "boundary must be one of"),
        (lambda: pajax.spin_glass(np.ones((2, 4, 4)), pajax.lattice((4, 4), kind="triangular")), r"\(3, 4, 4\)"),
        (lambda: pajax.ferromagnet((4, 4), field=np.ones(4)), "field must be one number or"),
        (lambda: pajax.ferromagnet((4, 4), field=0.1, update="wolff"), "not valid with fields"),
        (lambda: pajax.ferromagnet((3, 4), coupling=-1, update="wolff"), "these are frustrated"),
        (lambda: pajax.lattice((4, 4), vectors=[[1, 0], [2, 0]]), "2 independent rows"),
        (lambda: pajax.lattice((4, 4), basis=[[0, 0], [1, 0]]), "on top of each other"),
        (lambda: pajax.lattice((4, 4), kind="kagome", basis=[[0, 0]]), "either kind"),
        (lambda: pajax.lattice((4, 4), kind="kagome").motif([(0, 0)]), "then a site from 0 to 2"),
        (lambda: pajax.lattice((4, 4)).neighbours(0), "shell must be at least 1"),
        (lambda: pajax.potts((4, 4), 1), "states must be at least 2"),
        (lambda: pajax.vector_model((4, 4), 4), "components must be at most 3"),
        (lambda: pajax.blume_capel((4, 4), np.nan), "must be finite"),
        (lambda: pajax.exact.solve(pajax.potts((5, 5), 3), 1), "enumeration stops"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def displacements(lattice, pairs):
    """The shortest way from the first site of each pair to the second."""
    period = np.array(lattice.shape)[:, None] * lattice.cell.vectors
    steps = np.diff(lattice.positions[pairs], axis=1)[:, 0] @ np.linalg.inv(period)
    return np.where(np.equal(lattice.boundary, "periodic")[None], steps - steps.round(), steps) @ period


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("kind", [*KINDS, "own"])
def test_a_shell_holds_all_pairs_at_its_distance(kind, boundary):
    cell = {"vectors": [[1, 0], [0.3, 1.1]], "basis": [[0, 0], [1.4, 0.5]]} if kind == "own" else {"kind": kind}
    lattice = pajax.lattice(
        (4,) * 3 if kind in ("fcc", "diamond", "pyrochlore") else (7,) * KINDS.get(kind, [2])[0],
        boundary=boundary,
        **cell,
    )
    pairs = np.transpose(np.triu_indices(lattice.num_spins, 1))
    distances = np.linalg.norm(displacements(lattice, pairs), axis=1).round(6)
    assert kind == "own" or distances.min() == 1
    for shell, distance in enumerate(np.unique(distances)[:4], 1):
        assert sorted(np.sort(lattice.neighbours(shell)).tolist()) == pairs[distances == distance].tolist()


def test_a_motif_is_every_translate_that_fits():
    generator = np.random.default_rng(0)
    for _ in range(100):
        sides, boundary = generator.integers(1, 5, 2), generator.choice(["open", "periodic"], 2)
        offsets = np.c_[generator.integers(-2, 3, (3, 2)), generator.integers(3, size=3)]
        starts = [
            range(-3, side + 3) if end == "open" else range(side) for side, end in zip(sides, boundary, strict=True)
        ]
        copies = [offsets + np.array([[*start, 0]]) for start in itertools.product(*starts)]
        fitting = [c for c in copies if ((c[:, :2] >= 0) & (c[:, :2] < sides[None]))[:, boundary == "open"].all()]
        expected = [np.ravel_multi_index(copy.T, (*sides, 3), mode="wrap").tolist() for copy in fitting]
        assert pajax.lattice(sides, kind="kagome", boundary=boundary.tolist()).motif(offsets).tolist() == expected


def test_terms_of_any_reach_are_coloured_soundly_and_sparingly():
    generator = np.random.default_rng(1)
    for _ in range(40):
        kind = str(generator.choice(["hypercubic", "honeycomb"]))
        lattice = pajax.lattice(generator.integers(1, 12, 2), kind=kind)
        offsets = np.c_[generator.integers(-3, 4, (3, 2)), generator.integers(len(lattice.cell.sites), size=3)]
        terms = {"a": pajax.Term(lattice.motif(offsets), lambda r, s, t: r * s * t)}
        assert_sound_plan(pajax.hamiltonian(lattice, spins=(-1, 1), terms=terms))
    for side, kind, shells, colours in (
        (64, "hypercubic", 1, 2),
        (63, "hypercubic", 1, 3),
        (64, "hypercubic", 2, 4),
        (30, "triangular", 1, 3),
        (31, "kagome", 1, 3),
    ):
        lattice = pajax.lattice((side, side), kind=kind)
        rows = tuple(Constant(lattice.neighbours(shell + 1)) for shell in range(shells))
        assert colouring(graph_of(lattice), rows).max() + 1 == colours


def neighbour_counts(grid, shells):
    return [2 * len(grid.neighbours(shell)) / grid.num_spins for shell in range(1, shells + 1)]


RHOMBUS = np.array([[1, 0], [0.5, 0.866]])
RELAXED = np.array([[1, 0, 0], [0.505, 0.866, 0], [0, 0, 1.623]])


@pytest.mark.parametrize(
    ("vectors", "basis", "counts"),
    [(RHOMBUS, [[0.333, 0.333], [0.667, 0.667]], [3, 6]), (RELAXED, [[0, 0, 0], [0.333, 0.333, 0.5]], [12, 6])],
)
def test_the_warning_of_a_near_tie_names_a_tolerance_that_joins_the_shell(vectors, basis, counts):
    cell = {"shape": (4,) * len(vectors), "vectors": vectors, "basis": basis @ vectors}
    with pytest.warns(UserWarning, match="nearly the same") as heard:
        split = neighbour_counts(pajax.lattice(**cell), 1)
    tolerance = float(re.search(r"tolerance=([\d.e-]+);", str(heard[0].message))[1])
    assert split == neighbour_counts(pajax.lattice(**cell, tolerance=0.001), 1) < counts[:1]
    assert neighbour_counts(pajax.lattice(**cell, tolerance=tolerance), 1) == counts[:1]
    assert neighbour_counts(pajax.lattice(**cell, tolerance=0.02), 2) == counts
    with pytest.raises(ValueError, match="tolerance must be"):
        pajax.lattice(**cell, tolerance=-1)


def test_an_empty_shell_gets_a_warning():
    slab = pajax.lattice((3, 3, 1), vectors=np.diag([1, 1, 0.8]), boundary=("periodic", "periodic", "open"))
    with pytest.warns(UserWarning, match="shell 1 .* is empty"):
        assert not len(pajax.ferromagnet(slab).edges)


@pytest.mark.parametrize("vectors", [[[1, 0], [0, 1]], [[0, 1, 0], [0, 0, 1]]], ids=["two columns", "three"])
def test_a_buckled_layer(vectors, tmp_path):
    """In its plane, the two sites are nearer to each other than to their own images."""
    basis = np.roll([[0, 0, 0], [0.5, 0.5, 0.9]], len(vectors[0]) - 2, axis=1)
    grid = pajax.lattice((3, 4), vectors=vectors, basis=basis, boundary="open", tolerance=0.01)
    for shell, length in ((1, 1), (2, (0.5 + 0.81) ** 0.5)):
        np.testing.assert_allclose(
            np.linalg.norm(np.diff(grid.positions[grid.neighbours(shell)], axis=1), axis=2), length
        )
    np.testing.assert_allclose(grid.positions[:2], basis, atol=1e-12)
    if len(vectors[0]) == 3:
        pajax.save(
            tmp_path / "run.npz", pajax.anneal(jax.random.key(0), pajax.ferromagnet(grid), [0], population=8, sweeps=0)
        )
        assert pajax.load(tmp_path / "run.npz").system.lattice == grid
