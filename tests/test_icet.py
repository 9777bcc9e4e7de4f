"""icet builds from source, so `make test-long` installs it and runs these."""

import itertools

import jax
import numpy as np
import pytest
import scipy.special

import pajax
from tests.reference import ROOT, finished, python

pytestmark = [pytest.mark.slow, pytest.mark.long]
KELVIN = 11604.518121550083


def expansion_of(crystal, cutoffs, symbols):
    import ase.build
    import icet

    cell = ase.build.bulk(*crystal)
    space = icet.ClusterSpace(cell, cutoffs, symbols)
    return icet.ClusterExpansion(space, np.random.default_rng(0).normal(0, 0.02, len(space))), space, cell


@pytest.mark.parametrize("fixed", [True, False, "first"])
@pytest.mark.parametrize(
    "alloy",
    [
        (("NaCl", "rocksalt", 4), [4.1, 3], [["Na", "K", "Li"], ["Cl", "F"]]),
        (("NaCl", "rocksalt", 4), [4.1, 4.1], [["Na", "K", "Li"], ["Cl"]]),
        (("Au", "fcc", 4), [5, 4.1, 3], ["Au", "Ag", "Cu", "X"]),
    ],
)
def test_energies_equal_those_of_icet(alloy, fixed):
    (expansion, space, cell), generator = expansion_of(*alloy), np.random.default_rng(1)
    atoms = cell.repeat((2, 3, 3))[generator.permutation(18 * len(cell))]
    model = None
    for _ in range(5):
        for each in space.get_sublattices(atoms):
            atoms.numbers[each.indices] = generator.choice(each.atomic_numbers, len(each.indices))
        flags = np.arange(len(space.get_sublattices(atoms))) == 0 if fixed == "first" else fixed
        model = model or pajax.icet.model(expansion, atoms, fixed=flags)
        assert model.energy(atoms.numbers) == pytest.approx(KELVIN * len(atoms) * expansion.predict(atoms), rel=1e-9)


def test_z_sums_over_the_allowed_structures_and_a_draw_is_one():
    expansion, space, cell = expansion_of(("NaCl", "rocksalt", 4), [4.1, 3], [["Na", "K", "Li"], ["Cl", "F"]])
    atoms, energies, fixed = cell.repeat((1, 2, 2)), [], []
    for metals, halogens in itertools.product(
        itertools.product([3, 11, 19], repeat=4), itertools.product([9, 17], repeat=4)
    ):
        atoms.numbers[::2], atoms.numbers[1::2] = metals, halogens
        energies.append(KELVIN * 8 * expansion.predict(atoms))
        fixed.append([sorted(metals) == [3, 11, 11, 19], sorted(halogens) == [9, 17, 17, 17]])
    atoms.numbers[:] = [3, 9, 11, 17, 11, 17, 19, 17]
    metals = ["Na" in each.chemical_symbols for each in space.get_sublattices(atoms)]
    for keeps, chosen in ((False, slice(None)), (metals, np.array(fixed)[:, 0]), (True, np.all(fixed, axis=1))):
        model = pajax.icet.model(expansion, atoms, fixed=keeps)
        result = pajax.simulate(jax.random.key(0), model, temperatures=900, errors={"log_z": 0.02}, keep=8)
        exact = scipy.special.logsumexp(-np.array(energies)[chosen] / 900)
        assert abs(result.estimates.log_z.value[0] - exact) < 4 * result.estimates.log_z.error[0]
    drawn = pajax.icet.to_atoms(pajax.draw(jax.random.key(1), result.runs, 1)[0], atoms)
    assert drawn.get_chemical_formula() == atoms.get_chemical_formula()


def test_the_scattering_is_that_of_the_atoms_positions():
    expansion, _, cell = expansion_of(("Cu", "fcc", 4), [3], ["Cu", "Au"])
    atoms, q = cell.repeat((2, 3, 2))[::-1], np.array([[0.3, -1.1, 0.7], [np.pi / 2, 0, 0]])
    atoms.symbols[:4] = "Au"
    model = pajax.icet.model(expansion, atoms)
    run = pajax.anneal(jax.random.key(0), model, [0, 1e-3], population=64, sweeps=2, wavevectors=q, keep="all")
    waves = np.asarray(run.states) @ np.exp(1j * atoms.positions @ q.T)
    np.testing.assert_allclose(model.positions, atoms.positions, atol=1e-12)
    np.testing.assert_allclose(pajax.estimate(run).scattering.value[-1], (abs(waves) ** 2).mean(0) / 12, rtol=1e-3)


def test_the_example_of_the_manual():
    page = (ROOT / "docs/materials.md").read_text(encoding="utf-8")
    assert "Au27Cu81" in finished(python(page.split("## Cluster expansions")[1].split("```py\n")[1].split("```")[0]))
