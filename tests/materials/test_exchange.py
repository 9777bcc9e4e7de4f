import re

import jax
import numpy as np
import pytest

import pajax
from pajax.materials.tb2j import exchange_in
from tests.reference import bound, data_file

KELVIN = 11.604518  # in a meV
BCC = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]]) * 1.435
NEAREST = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1)]


def written(path, pairs, cell=BCC, atoms=(("Fe1", 0, 0, 0, 8, 2.2),), header="", single_ion=""):
    """`pairs` has both ways, each with J and perhaps D and J_ani."""
    rule, lines = "=" * 90, []
    for (one, other, offset), (coupling, *more) in pairs.items():
        lines += ["-" * 88, f"   {one}  {other}  ({', '.join(map(str, offset))}) {coupling:7.4f}   (0.0, 0.0, 0.0) 2.5"]
        lines += [f"J_iso: {coupling:7.4f}"]
        if more:
            lines += [f"[Testing!] DMI: ({' '.join(map(str, more[0]))})", "[Testing!]J_ani:", str(more[1])]
    head = [header + rule, "Cell (Angstrom):", *(" ".join(map(str, row)) for row in cell), "", rule, "Atoms:"]
    head += ["Atom number x y z w_charge w_magmom", *(" ".join(map(str, atom)) for atom in atoms), "Total 8 2.2"]
    head += [single_ion, rule]
    path.write_text("\n".join([*head, "Exchange:", "  i  j  R  J_iso(meV)  vector  distance(A)", *lines, ""]))
    return path


def nearest(path, coupling, offsets=NEAREST, **cell):
    both = [tuple(sign * step for step in offset) for offset in offsets for sign in (1, -1)]
    return written(path, {("Fe1", "Fe1", offset): [coupling] for offset in both}, **cell)


@pytest.fixture
def two_atoms(tmp_path):
    generator, pairs = np.random.default_rng(0), {}
    for one, other, offset in [("A", "B", (0, 0, 0)), ("A", "B", (1, 0, -1)), ("B", "B", (0, 1, 0))]:
        for pair in (one, other, offset), (other, one, tuple(-step for step in offset)):
            pairs[pair] = [generator.uniform(1, 2, size).round(3) for size in ((), 3, (3, 3))]
    atoms = [("O", 0, 1, 0, 6, 0.1), ("A", 0, 0, 0, 5, 3), ("B", 1, 1, 1, 5, 2)]
    return written(tmp_path / "exchange.out", pairs, 3 * np.eye(3), atoms), pairs


def test_the_energy_is_the_sum_over_ordered_pairs_in_kelvin(two_atoms):
    path, pairs = two_atoms
    spins = pajax.unit_vectors(3).fixed_states((3, 4, 5, 2))
    exact = dict.fromkeys(["isotropic", "dmi", "anisotropic"], 0)
    for (one, other, offset), (coupling, vector, matrix) in pairs.items():
        s, t = spins[..., "AB".index(one), :], np.roll(spins[..., "AB".index(other), :], np.negative(offset), (0, 1, 2))
        for name, energy in zip(exact, (coupling * s * t, np.cross(s, t) @ vector, s @ matrix * t), strict=True):
            exact[name] -= KELVIN * energy.sum()
    for parts in (["isotropic"], ["dmi"], list(exact)):
        model = pajax.read_exchange(path, (3, 4, 5), parts=parts)
        assert model.energy(spins) == pytest.approx(sum(map(exact.get, parts)), rel=1e-6)
        assert [name for name in exact if f"file's {name} part" in str(model)] == [n for n in exact if n not in parts]


def test_a_cut_file_is_refused_with_its_line_unless_it_holds_whole_pairs(two_atoms):
    path, text, opened = two_atoms[0], two_atoms[0].read_text(), []
    for end in range(1, len(text), 7):
        path.write_text(text[:end])
        try:
            pajax.read_exchange(path, (3, 3, 3))
            opened.append(text[:end])
        except ValueError as error:
            assert ", line " in str(error)
    assert all(cut.rstrip().endswith("]]") and cut.count("]]") % 2 == 0 for cut in opened)


@pytest.mark.parametrize(
    ("offsets", "shape", "q"),
    [(np.eye(3, dtype=int), (4, 4, 4), "0.5, 0.5, 0.5"), ([*NEAREST[:2], (1, 1, 0)], (3, 6, 1), "0.")],
)
def test_couplings_that_prefer_another_order_get_it(tmp_path, offsets, shape, q):
    with pytest.warns(UserWarning, match=rf"another order.*q = \({q}"):
        model = pajax.read_exchange(nearest(tmp_path / "f", -1.0, np.array(offsets).tolist()), shape)
    angles = np.indices(shape).sum(0).ravel() * 2 * np.pi / (2 if shape[2] > 1 else 3)
    ordered = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    assert np.linalg.norm(model.structure.order.array @ ordered) == pytest.approx(model.num_spins)


def test_a_small_box_is_warned_of_and_a_missing_part_refused(tmp_path):
    with pytest.warns(UserWarning, match=r"too small.*\(3, 3, 3\)"):
        pajax.read_exchange(nearest(tmp_path / "f", 1.0), (2, 4, 4))
    with pytest.raises(ValueError, match="no dmi part"):
        pajax.read_exchange(tmp_path / "f", (4, 4, 4), parts=["isotropic", "dmi"])
    assert f"{16 * KELVIN / 3:.4g} K" in str(pajax.read_exchange(tmp_path / "f", (3, 3, 3)))


def test_real_files_have_the_order_of_their_moments():
    assert pajax.read_exchange(data_file("exchange_CrI3.out"), (7, 7, 1)).structure.order is None
    order = pajax.read_exchange(data_file("exchange_BiFeO3.out"), (4, 4, 4)).structure.order.array
    np.testing.assert_array_equal(order, [[1, -1] * 64])


@pytest.mark.slow
def test_nearest_neighbours_on_bcc_have_the_published_critical_point(tmp_path):
    """β_c J = 0.4868 for each pair once (Chen, Ferrenberg and Landau, 1993). Sizes this small may be 2% off."""
    path, critical = nearest(tmp_path / "f", 1.0), 0.4868 / (2 * KELVIN)
    job = {"runs": 8, "population": 1024, "sweeps": 3, "dwell": [1] * 30 + [12] * 11}
    betas = critical * np.append(np.linspace(0, 0.88, 30), np.linspace(0.9, 1.1, 11))
    models = [pajax.read_exchange(path, (side,) * 3) for side in (4, 7)]
    small, large = (pajax.reweight(pajax.ensemble(jax.random.key(0), m, betas, **job), betas[30:]) for m in models)
    found = pajax.crossing(small, large, "binder").beta
    assert abs(found.value - critical) < bound(1, 8) * found.error + 0.02 * critical < 0.1 * critical


@pytest.mark.parametrize("name", ["exchange_layer_k1.out", "exchange_layer_tensor.out"])
def test_both_forms_of_the_single_ion_anisotropy_are_read_by_default(name):
    along_z, along_x = (np.broadcast_to(axis, (9, 3)) for axis in ([0, 0, 1], [1, 0, 0]))
    model = pajax.read_exchange(data_file(name), (3, 3, 1))
    assert (model.energy(along_x) - model.energy(along_z)) / 9 == pytest.approx(KELVIN)
    field = {"field": pajax.Term(np.arange(9)[:, None], lambda s: -s[2])}
    without = pajax.read_exchange(data_file(name), (3, 3, 1), parts="isotropic", terms=field)
    assert without.energy(along_x) - without.energy(along_z) == pytest.approx(9)
    assert "leaves out the file's single_ion" in str(without)


AXIS = "Single Ion Anisotropy (meV):\nAtom number k1 k1dir\nA 0.0 (0, 0, 0)\nB -2.5 (0.0, 3.0, 4.0)\n"
MATRIX = "=====\nSingle Ion Anisotropy:\nB 0 0 0\n 0 -0.9 -1.2\n 0 -1.2 -1.6\n-----"


def test_an_anisotropy_belongs_to_its_own_atom_and_counts_once(two_atoms):
    path, pairs = two_atoms
    atoms, spins = [("A", 0, 0, 0, 5, 3), ("B", 1, 1, 1, 5, 2)], pajax.unit_vectors(3).fixed_states((3, 3, 3, 2))

    def energy(text):
        file = written(path, pairs, 3 * np.eye(3), atoms, single_ion=text)
        return pajax.read_exchange(file, (3, 3, 3), parts=["single_ion"]).energy(spins)

    for text in (AXIS, MATRIX, AXIS + MATRIX):
        assert energy(text) == pytest.approx(2.5 * KELVIN * ((spins[..., 1, :] @ [0, 0.6, 0.8]) ** 2).sum(), rel=1e-5)
    with pytest.raises(ValueError, match="another anisotropy"):
        energy(AXIS.replace("-2.5", "1") + MATRIX)
    with pytest.raises(ValueError, match="lacks a row"):
        energy(MATRIX.replace(" 0 -1.2 -1.6", ""))


@pytest.mark.filterwarnings("ignore:a box of", "ignore:The couplings prefer")
@pytest.mark.parametrize("name", ["layer_k1", "bccFe", "BiFeO3", "CrI3"])
def test_a_real_file_opens_only_if_it_ends_with_a_whole_shell(name, tmp_path):
    head, *pairs = re.split(r"(?=^-{88}\n +\w+ +\w+ +\()", data_file(f"exchange_{name}.out").read_text(), flags=re.M)
    distances = [*(float(pair.splitlines()[1].split()[-1]) for pair in pairs), np.inf]
    for count in {*range(1, min(len(pairs), 40)), len(pairs)}:
        (tmp_path / "cut").write_text(head + "".join(pairs[:count]))
        if distances[count] - distances[count - 1] > 0.01:
            assert len(exchange_in(tmp_path / "cut").couplings) == count
        else:
            with pytest.raises(ValueError, match="cut short"):
                exchange_in(tmp_path / "cut")


def test_only_a_reliable_part_is_advised(two_atoms):
    path, text = two_atoms[0], two_atoms[0].read_text()
    warning, merged = "Warning: The DMI component should be disregarded\n", "Merged from TB2J results in paths:\n"
    for header, advice in (("", "not reliable"), (merged, "add it to parts"), (warning + merged, "header warns")):
        path.write_text(header + text)
        assert str(pajax.read_exchange(path, (3, 3, 3))).count(advice) == 2
    path.write_text(warning + text)
    with pytest.warns(UserWarning, match="says to disregard"):
        assert "not reliable" in str(pajax.read_exchange(path, (3, 3, 3), parts=["isotropic", "dmi"]))


def test_the_dipolar_part_is_in_kelvin_for_the_moments_of_the_file(tmp_path):
    """Antiparallel strings on a cubic lattice, from Luttinger and Tisza's constant."""
    path = nearest(tmp_path / "exchange.out", 1, NEAREST[:3], cell=2.5 * np.eye(3), atoms=[("Fe1", 0, 0, 0, 8, -2.2)])
    strings = (-1) ** np.indices((4, 4, 3))[:2].sum(0)[..., None] * np.array([[[[0, 0, 1]]]])
    joules = 1e-7 * (2.2 * 9.2740101e-24) ** 2 / 2.5e-10**3
    found = pajax.read_exchange(path, (4, 4, 3), parts=["dipolar"]).energy(strings) / 48
    assert found == pytest.approx(-2.67678868438 * joules / 1.380649e-23, rel=1e-6)
