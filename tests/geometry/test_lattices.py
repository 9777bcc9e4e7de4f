import itertools

import jax
import networkx
import numpy as np
import pytest

import pajax
from tests.reference import assert_sound_plan

# The dimension, the neighbours of a site, and the self-avoiding walks of four steps (OEIS A001412 and others).
KINDS = {
    "hypercubic": (3, 6, 726),
    "triangular": (2, 6, 618),
    "honeycomb": (2, 3, 24),
    "bcc": (3, 8, 2648),
    "fcc": (3, 12, 14700),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_lattice_has_its_known_neighbourhood(kind):
    dimensions, degree, walks = KINDS[kind]
    graph = networkx.MultiGraph(pajax.lattice((6,) * dimensions, kind=kind).edges.tolist())
    assert {count for _, count in graph.degree} == {degree}
    paths = [[0]]
    for _ in range(4):
        paths = [[*path, site] for path in paths for site in graph[path[-1]] if site not in path]
    assert len(paths) == walks


@pytest.mark.parametrize("kind", KINDS)
def test_no_block_holds_neighbours_for_any_sides_and_boundaries(kind):
    generator, dimensions = np.random.default_rng(0), KINDS[kind][0]
    for _ in range(60):
        boundary = generator.choice(["open", "periodic"], dimensions).tolist()
        lattice = pajax.lattice(generator.integers(1, 8, dimensions), kind=kind, boundary=boundary)
        assert_sound_plan(pajax.ferromagnet(lattice)._graph)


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
        (lambda: pajax.lattice((4, 4), kind="kagome"), "kind must be one of"),
        (lambda: pajax.lattice((4, 4), boundary=["open"]), "one for each of the 2 axes"),
        (lambda: pajax.lattice((4, 4), boundary="free"), "boundary must be one of"),
        (lambda: pajax.spin_glass(np.ones((2, 4, 4)), pajax.lattice((4, 4), kind="triangular")), r"\(3, 4, 4\)"),
        (lambda: pajax.ferromagnet((4, 4), field=np.ones(4)), "field must be one number or"),
        (lambda: pajax.ferromagnet((4, 4), field=0.1, update="wolff"), "not valid with fields"),
        (lambda: pajax.ferromagnet((3, 4), coupling=-1, update="wolff"), "these are frustrated"),
        (lambda: pajax.potts((4, 4), 1), "states must be at least 2"),
        (lambda: pajax.vector_model((4, 4), 4), "components must be at most 3"),
        (lambda: pajax.blume_capel((4, 4), np.nan), "must be finite"),
        (lambda: pajax.exact.solve(pajax.potts((5, 5), 3), 1), "enumeration stops"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
