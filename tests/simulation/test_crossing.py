"""`simulate` at a first-order transition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import pajax
from experiments import hard_models
from pajax.simulation import remedies
from tests.reference import assert_agrees, assert_identical

KEY, slow = jax.random.key(0), pytest.mark.slow
SIZE, PAIRS = 36, hard_models.all_rows(36, 2)


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    """Models as small as these would be left to more sweeps."""
    monkeypatch.setattr(remedies, "_CHEAP_SECONDS", 0)
    monkeypatch.setattr(remedies, "_FAR_BEYOND", 0)


def potts(unit=1.0):
    """With 12 states on the complete graph. Its transition is near β = 5.3."""
    alike = pajax.Term(PAIRS, lambda s, t: (s == t) * -(2**0.5), strength=unit / (2**0.5 * SIZE))
    return pajax.hamiltonian(SIZE, spins=range(12), terms={"alike": alike})


def exact(betas, scale=1.0):
    def log_z(beta):
        n = np.arange(SIZE + 1)
        shares = scale * beta / SIZE * n * (n - 1) / 2 - scipy.special.gammaln(n + 1)
        return scipy.special.gammaln(SIZE + 1) + hard_models.log_shared_out(shares, 12)

    each = [hard_models.Draw(None, beta, log_z, SIZE).exact() for beta in betas]
    return {name: np.array([one[name] for one in each]) for name in each[0]}


def test_it_crosses_under_an_umbrella_and_can_be_repeated_and_resumed(tmp_path, capsys):
    betas, job = np.array([6.0, 1.0, 5.4]), {"errors": {"log_z": 0.1}, "checkpoint": tmp_path}
    result = pajax.simulate(KEY, potts(), betas, progress=True, **job)
    assert result.reached and "Trying an umbrella" in capsys.readouterr().err
    assert "Gaussian ensembles" in " ".join(str(result.protocol).split())
    assert not result.runs.umbrella.is_open[0, result.runs.betas[0] < 1].any()
    for name, values in exact(betas).items():
        assert_agrees(getattr(result.estimates, name), values, 32)
    assert_identical(pajax.ensemble(**result.protocol.arguments, batch_size=1), result.runs)
    with pytest.raises(ValueError, match="gives no overlap"):
        pajax.simulate(KEY, potts(), betas, **job | {"errors": {"overlap.binder": 0.1}})
    assert_identical(pajax.simulate(KEY, potts(), betas, progress=False, **job).runs, result.runs)

    near = np.linspace(5, 6, 101)
    top = pajax.peak(result).beta
    assert abs(top.value - near[exact(near)["heat_capacity"].argmax()]) < 4 * top.error + 0.005
    found = pajax.distribution(result.runs, "energy", top.value, bins=16)
    assert found.barrier.value > 2 and found.peaks.value[0] < -0.3 < found.peaks.value[1]
    assert found.separation.value == pytest.approx(np.diff(found.peaks.value)[0])


@slow
def test_a_plane_has_an_umbrella_only_on_the_paths_that_need_one():
    scales = np.array([0.2, 1.0])
    result = pajax.simulate(
        KEY, potts(), 6.0, strengths={"alike": scales / (2**0.5 * SIZE)}, errors={"log_z": 0.1}, progress=False
    )
    assert result.reached and [runs.umbrella is not None for runs in result.runs] == [False, True]
    for name in ("log_z", "energy", "heat_capacity"):
        assert_agrees(getattr(result.estimates, name), [exact([6.0], scale)[name][0] for scale in scales], 32)


@slow
def test_energies_in_joules_cross_too():
    unit = 1.6e-22
    result = pajax.simulate(KEY, potts(unit), 6 / unit, errors={"log_z": 0.1}, progress=False)
    assert result.reached and result.runs.umbrella
    assert_agrees(result.estimates.log_z, exact([6.0])["log_z"], 32)


def spike(**move):
    """A third of the evidence is in a peak of a sixth of the width."""
    widths, weights = np.array([0.3, 0.05]), np.log([2, 1])

    def energy(x):
        return -jax.nn.logsumexp(weights + jax.scipy.stats.norm.logpdf(x[:, None], 0, widths[None]).sum(0))

    target = pajax.Target.from_energy(
        sample=lambda key: jax.random.normal(key, (8,)), log_prior=lambda x: -x @ x / 2, energy=energy, **move
    )
    return target, weights - 4 * np.log(2 * np.pi * (1 + widths**2))


@slow
def test_a_spike_is_weighed_and_drawn_from():
    target, parts = spike(step_size=0.2)
    result = pajax.simulate(KEY, target, errors={"log_z": 0.07}, progress=False)
    assert result.reached and result.runs.umbrella
    assert_agrees(result.estimates.log_z, scipy.special.logsumexp(parts), 32)
    inside = jnp.linalg.norm(pajax.draw(KEY, result.runs, 2000), axis=1) < 0.28
    # The share of the spike is what ln Z is unsure of.
    assert abs(inside.mean() - scipy.special.softmax(parts)[1]) < 4 * np.hypot(result.estimates.log_z.error[0], 0.02)


@slow
def test_a_move_that_may_not_be_reversible_gets_no_umbrella(monkeypatch):
    monkeypatch.setattr(remedies, "_MOST_BETWEEN_PHASES", 0)
    walk = spike(step_size=0.2)[0].move
    result = pajax.simulate(KEY, spike(move=lambda *given: walk(*given))[0], errors={"log_z": 0.1}, progress=False)
    assert not result.reached and "an umbrella needs a reversible move" in result.verdict
