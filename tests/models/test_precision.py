"""32 bits give the right value, or a message that names the cause."""

import jax
import numpy as np
import pytest

import pajax
from pajax import Term
from pajax._arrays import enable_x64, stacked
from pajax.methods.options import Options
from pajax.methods.samples import checked_model
from tests.reference import all_states, assert_agrees, assert_thermodynamics, boltzmann

KEY, GRID, BETAS = jax.random.key(0), pajax.lattice((4, 4)), np.linspace(0, 1, 6)
JOB = {"runs": 32, "population": 4096, "sweeps": 8, "batch_size": 32}
FILLED = (1 - all_states(16)) // 2
ALLOWED = FILLED[~FILLED[:, GRID.edges].all(-1).any(1)].sum(1)


def hard_squares(repulsion, constant=0.0):
    terms = {
        "contacts": Term(GRID.edges, lambda s, t: s * t, strength=repulsion),
        "particles": Term(np.arange(16)[:, None], lambda s: s + constant, strength=-0.3),
    }
    return pajax.hamiltonian(GRID, spins=(0, 1), terms=terms)


def assert_hard(found, beta, runs=32):
    assert_agrees(found.terms["particles"][-1], boltzmann(-0.3 * ALLOWED, beta) @ ALLOWED / 16, runs)
    assert_agrees(found.log_z[-1], np.log(np.exp(0.3 * beta * ALLOWED).sum()), runs)


@pytest.mark.parametrize("engine", ["native", pytest.param("xla", marks=pytest.mark.slow)], indirect=True)
def test_a_hard_constraint_loses_no_term(engine):
    for repulsion in (1e6, 1e8, np.pi * 1e20):
        runs = pajax.ensemble(KEY, hard_squares(repulsion), BETAS, **JOB)
        assert_hard(pajax.estimate(runs), 1)
        for beta in (0.1, 0.9):
            assert_hard(pajax.reweight(runs, [beta]), beta)


@pytest.mark.slow
def test_a_huge_factor_does_not_swallow_the_other_rows():
    term = Term([[0, 1], [2, 3]], lambda s, t: (s == 2) * (t == 2), factors=[0.7, 1e12])
    runs = pajax.ensemble(KEY, pajax.hamiltonian(4, spins=(0, 1, 2), terms={"pairs": term}), BETAS, **JOB)
    assert_agrees(pajax.estimate(runs).log_z[-1], np.log(8 * (8 + np.exp(-0.7))), 32)


@pytest.mark.slow
def test_a_hard_constraint_under_jit_and_in_simulate():
    def runs(key):
        return pajax.ensemble(key, hard_squares(1e8), jax.numpy.linspace(0, 1, 6), **JOB)

    assert_hard(pajax.estimate(jax.jit(runs)(KEY)), 1)
    result = pajax.simulate(KEY, hard_squares(1e8), [1], errors={"particles": 3e-4}, progress=False)
    assert result.reached and result.protocol.sweeps.sum() < 2000
    assert_hard(result.estimates, 1, min(64, 8 * len(result.runs)))


def doubt_of(model, beta):
    return prepared_job(model, beta).rounding_doubt()


def prepared_job(model, beta):
    return Options(population=8, sweeps=1).job((), stacked([checked_model(model)]), [0, beta], None)


def test_only_a_loss_that_no_kernel_avoids_gets_a_message():
    as_spins = pajax.ising(GRID.edges, -2.5e5, -1e6 + 0.15)
    assert "float32 loses" in doubt_of(as_spins, 1) and "'particles'" in doubt_of(hard_squares(1, 1e7), 1)
    for model, beta in (
        (as_spins, 1e-6),
        (hard_squares(1e8), 1),
        (pajax.ferromagnet(GRID, field=2), 1e6),
        (pajax.ferromagnet(GRID, coupling=1.6e-21, field=1e-22), 1e21),
        (pajax.spin_glass(np.random.default_rng(0).normal(size=(2, 4, 4))), 100),
    ):
        assert doubt_of(model, beta) is None
    assert not prepared_job(hard_squares(4), 3).model.may_have_huge_energies


def test_a_formula_of_vectors_is_judged_by_its_own_size():
    def quartic(unit, constant):
        term = pajax.Term([[0], [1]], lambda s: unit * (constant + s[0] ** 4))
        return pajax.hamiltonian(2, spins=pajax.unit_vectors(3), terms={"quartic": term})

    assert doubt_of(quartic(1.6e-21, 0), 1e21) is None and "'quartic'" in doubt_of(quartic(1, 1e7), 1)


@pytest.mark.slow
def test_the_message_is_given_and_x64_is_a_cure():
    model = pajax.ising([(0, 1), (1, 2)], -2.5e5, np.array([-2.5e5, -5e5, -2.5e5]) + 0.15)
    job = {"runs": 32, "population": 256, "sweeps": 4, "batch_size": 32}
    with pytest.warns(UserWarning, match="loses the smaller energies.*x64"):
        pajax.ensemble(KEY, model, BETAS, **job)
    with enable_x64(True):
        found = pajax.estimate(pajax.ensemble(KEY, model, BETAS, **job))
    assert_agrees(found.log_z[-1], pajax.exact.solve(model, 1).log_z, 32)


@pytest.mark.slow
def test_a_huge_constant_in_a_target_is_not_taken_for_reached():
    target = pajax.Target.from_energy(
        sample=jax.random.normal, energy=lambda x: 1e7 + x**2, log_prior=lambda x: -(x**2) / 2, step_size=1.0
    )
    with pytest.warns(UserWarning, match="Take a constant out"):
        result = pajax.simulate(KEY, target, seconds=0.1, progress=False)
    assert not result.reached and "Take a constant out" in result.verdict


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.6e-21, 6e20])
def test_any_unit_of_energy(unit):
    model, beta = pajax.ferromagnet(GRID, coupling=unit), 0.4 / unit
    result = pajax.simulate(KEY, model, [beta], errors={"heat_capacity": 0.005}, progress=False)
    assert result.reached
    assert_thermodynamics(result.estimates, pajax.exact.solve(model, [beta]), 64, slice(None))
    found = pajax.distribution(result.runs, "energy", beta)
    np.testing.assert_allclose(found.values[:3] * 16 / unit, [-32, -24, -20], rtol=1e-5)


@pytest.mark.slow
def test_a_hard_wall_for_vectors_does_not_stall_them():
    wall = Term([(0, 1), (1, 2)], lambda s, t: jax.numpy.where(s @ t < 0, 1e8, -s @ t))
    model = pajax.hamiltonian(3, spins=pajax.unit_vectors(3), terms={"wall": wall})
    runs = pajax.ensemble(KEY, model, BETAS, **JOB | {"population": 256, "dwell": 2, "keep": "all"})
    assert_agrees(pajax.estimate(runs).log_z[-1], 2 * np.log((np.e - 1) / 2), 32)
    # Relatives stand side by side, and would still point the same way.
    assert abs((runs.states[:, 1:] * runs.states[:, :-1]).sum(-1).mean()) < 0.05


@pytest.mark.parametrize("tiny", [1.38e-30, 1e-16])
def test_a_tiny_entry_beside_a_penalty_is_no_zero(tiny):
    term = Term(GRID.edges, lambda s, t: s * t - tiny * (s != t))
    model, bonds = pajax.hamiltonian(GRID, spins=(0, 1), terms={"both": term}), 4 * ALLOWED
    found = pajax.estimate(pajax.ensemble(KEY, model, BETAS * 0.2 / tiny, **JOB))
    assert_agrees(found.log_z[-1], np.log(np.exp(0.2 * bonds).sum()), 32)
    assert pajax.exact.solve(model, 0.2 / tiny).log_z == pytest.approx(np.log(np.exp(0.2 * bonds).sum()))


def test_the_rounded_zeros_of_a_clock_still_count_as_levels():
    term = Term([(0, 1), (1, 2)], lambda s, t: -np.cos(np.pi / 2 * (s - t)))
    runs = pajax.microcanonical(
        KEY, pajax.hamiltonian(3, spins=range(4), terms={"clock": term}), runs=2, population=256, sweeps=2
    )
    assert pajax.density_of_states(runs).energies.tolist() == [-2, -1, 0, 1, 2]


@pytest.mark.slow
def test_traced_numbers_give_the_right_value_or_a_doubt_that_the_run_keeps(tmp_path):
    assert_hard(pajax.estimate(jax.jit(lambda size: pajax.ensemble(KEY, hard_squares(size), BETAS, **JOB))(1e6)), 1)

    @jax.jit
    def multiplied_out(size):
        model = pajax.ising(GRID.edges, -size / 4, 0.15 - size)
        return pajax.ensemble(KEY, model, BETAS, runs=16, population=4096, sweeps=8)

    pajax.save(tmp_path / "runs", multiplied_out(1e6))
    runs = pajax.load(tmp_path / "runs")
    assert (
        "rounding" in [each.kind for each in pajax.diagnose(runs).findings] and pajax.estimate(runs).doubtful[1:].all()
    )
    assert "rounding" not in [each.kind for each in pajax.diagnose(multiplied_out(3.0)).findings]
