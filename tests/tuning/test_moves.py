import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import pajax
from experiments import evidences
from tests.reference import assert_agrees, assert_identical

KEY, OTHER_KEY = jax.random.split(jax.random.key(0))
BETAS, JOB = np.linspace(0, 1, 9) ** 3, {"runs": 32, "population": 500, "sweeps": 3}


def sample(key):
    first, second = jax.random.split(key)
    return {"share": jax.random.uniform(first), "pair": jax.random.normal(second, (2,))}


def log_prior(state):
    return jnp.where((state["share"] > 0) & (state["share"] < 1), -(state["pair"] ** 2).sum() / 2, -jnp.inf)


def energy(state):
    """Infinite for a share above 0.9, and with a gradient of NaN below 0.5. The pair is stiff along a diagonal."""
    share, (x, y) = state["share"], state["pair"]
    kink = jnp.where(share > 0.5, 0 * jnp.sqrt(share - 0.5), 0)
    return jnp.where(share > 0.9, jnp.inf, 3 * share + kink + 25 * (x - y) ** 2)


AWKWARD = pajax.Target.from_energy(sample=sample, log_prior=log_prior, energy=energy)
AWKWARD_LOG_Z = np.log(-np.expm1(-2.7) / 3) - 0.5 * np.log(101)


@pytest.fixture(scope="module")
def tuned():
    return pajax.tune(KEY, AWKWARD, BETAS, population=500)


@pytest.fixture(scope="module")
def runs(tuned):
    return pajax.ensemble(OTHER_KEY, tuned, BETAS, keep="all", **JOB)


def test_walls_infinities_and_nan_neither_bias_nor_stall_it(runs, tuned):
    assert_agrees(pajax.estimate(runs).log_z[-1], AWKWARD_LOG_Z, 32)
    assert pajax.diagnose(runs).ok and tuned.tuning.scales.shape[1:] == (3, 3) and tuned.tuning.lengths is not None
    assert (
        (runs.acceptance[:, 1:] > 1 / 3).all()
        and runs.divergences[:, 1:].any()
        and np.isnan(runs.acceptance[:, 0]).all()
    )
    shares = np.asarray(runs.states["share"])
    means = shares.mean(1)
    assert_agrees(
        pajax.Measurement(means.mean(), scipy.stats.sem(means)), scipy.stats.truncexpon(2.7, 0, 1 / 3).mean(), 32
    )
    assert len(np.unique(shares[shares < 0.5])) > 0.9 * (shares < 0.5).sum()


@pytest.mark.slow
def test_the_tuning_is_saved_with_the_runs(runs, tuned, tmp_path):
    pajax.save(tmp_path / "runs.npz", runs)
    loaded = pajax.load(tmp_path / "runs.npz")
    assert_identical(pajax.ensemble(OTHER_KEY, AWKWARD.tuned_as(loaded), BETAS, keep="all", **JOB), runs)
    assert_identical(pajax.extend(loaded, AWKWARD, [1.1], sweeps=3), pajax.extend(runs, tuned, [1.1], sweeps=3))
    with pytest.raises(ValueError, match="has no move"):
        pajax.anneal(KEY, AWKWARD, BETAS, population=8, sweeps=1)


@pytest.mark.slow
def test_a_checkpoint_of_simulate_holds_the_tuning(tmp_path, monkeypatch):
    first = pajax.simulate(KEY, AWKWARD, errors={"log_z": 0.05}, checkpoint=tmp_path, progress=False)
    monkeypatch.setattr("pajax.simulation.task.survey", None)
    error = float(first.estimates.log_z.error[0]) / 1.5
    second = pajax.simulate(KEY, AWKWARD, errors={"log_z": error}, checkpoint=tmp_path, progress=False)
    assert second.reached and "heat_capacity" in str(second) and "Hamiltonian Monte Carlo" in str(second.protocol)
    assert_identical(second.runs[: len(first.runs)], first.runs)
    assert_agrees(second.estimates.log_z[0], AWKWARD_LOG_Z, len(second.runs))


@pytest.mark.slow
def test_with_no_gradient_it_walks(x64):
    def by_a_loop(x):
        return jax.lax.while_loop(lambda done: done[0] < 2, lambda done: (done[0] + 1, done[1] * x), (0, 4.0))[1]

    target = pajax.Target.from_energy(sample=jax.random.normal, log_prior=lambda x: -(x**2) / 2, energy=by_a_loop)
    walking = pajax.tune(KEY, target, BETAS, population=500)
    assert walking.tuning.lengths is None
    assert_agrees(pajax.estimate(pajax.ensemble(OTHER_KEY, walking, BETAS, **JOB)).log_z[-1], -np.log(3), 32)


@pytest.mark.slow
def test_the_stiff_gaussian_needs_no_setting():
    problem = evidences.stiff_gaussian()
    result = pajax.simulate(KEY, problem.target(), errors={"log_z": 0.05}, progress=False)
    assert result.reached and problem.log_z == pytest.approx(-123.2514, abs=1e-4)
    assert_agrees(result.estimates.log_z[0], problem.log_z, 64)


@pytest.mark.parametrize(
    ("step_size", "words"), [(1e3, "too large"), ({"share": 1e-4, "pair": np.full(2, 1e-4)}, "too small")]
)
@pytest.mark.slow
def test_the_diagnosis_names_a_poor_move(step_size, words):
    target = pajax.Target.from_energy(sample=sample, log_prior=log_prior, energy=energy, step_size=step_size)
    runs = pajax.ensemble(KEY, target, np.linspace(0, 1, 41) ** 3, runs=2, population=400, sweeps=1)
    finding = pajax.diagnose(runs).findings[0]
    assert (finding.kind, finding.remedy) == ("poor_move", "move") and words in finding


def test_refusals():
    discrete = pajax.Target(sample=jax.random.bernoulli, log_density=lambda x, beta: beta * x)
    own_move = pajax.Target.from_energy(sample=jax.random.normal, energy=abs, move=lambda key, x, beta: x)
    for target, message in (
        (discrete, "state of floats"),
        (own_move, "needs log_prior"),
        (pajax.potts((2,), 3), "for a Target"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            pajax.tune(KEY, target, BETAS, population=8)
    with pytest.raises(ValueError, match="do not fit"):
        pajax.random_walk(lambda x, beta: 0.0, np.ones(3))(KEY, jnp.zeros(2), 0.0)


@pytest.mark.slow
def test_a_walk_whose_steps_are_below_the_last_bit_goes_to_64_bits():
    """Around 10⁴ floats are 0.001 apart, and so is the width of the posterior."""
    target = pajax.Target.from_energy(
        sample=lambda key: 1e4 + jax.random.normal(key),
        log_prior=lambda x: -((x - 1e4) ** 2) / 2,
        energy=lambda x: 2e6 * (x - 1e4) ** 2,
        step_size=lambda beta: 2 / jnp.sqrt(1 + 4e6 * beta),
    )
    found = pajax.simulate(jax.random.key(0), target, errors={"log_z": 0.01, "energy": 0.004}, progress=False)
    assert found.reached and found.runs.log_q.dtype == np.float64
    assert_agrees(found.estimates.log_z[0], -np.log(1 + 4e6) / 2, 32)
    assert_agrees(found.estimates.energy[0], 0.5, 32)


def test_a_checkpoint_knows_a_tuned_move_by_its_numbers(tuned, tmp_path):
    job = functools.partial(pajax.ensemble, OTHER_KEY, betas=BETAS, keep="all", checkpoint=tmp_path, **JOB)
    assert_identical(job(tuned), job(tuned))
    with pytest.raises(ValueError, match="different tunings of the move"):
        job(AWKWARD.with_tuning(tuned.tuning._replace(step_sizes=tuned.tuning.step_sizes * 1.001)))


@pytest.mark.slow
def test_a_sweep_of_many_small_steps_is_not_called_poor_for_changing_every_state():
    walk = pajax.Target.from_energy(sample=sample, log_prior=log_prior, energy=energy, step_size=1e-4).move
    target = pajax.Target.from_energy(sample=sample, energy=energy, move=lambda *given: walk(*given))
    runs = pajax.ensemble(KEY, target, np.linspace(0, 1, 41) ** 3, runs=2, population=400, sweeps=1)
    finding = pajax.diagnose(runs).findings[0]
    assert runs.acceptance[:, 1:].min() > 0.9 and (finding.kind, finding.remedy) == ("few_families", "sweeps")


@pytest.mark.slow
def test_hard_walls_do_not_make_the_steps_tiny():
    """In a box with no energy, any step is exact. Only the length of a whole trajectory is limited."""
    box = pajax.Target.from_energy(
        sample=lambda key: jax.random.uniform(key, (20,)),
        log_prior=lambda x: jnp.where((abs(x - 0.5) < 0.5).all(), 0, -jnp.inf),
        energy=lambda x: 0.1 * x.sum(),
    )
    betas = np.linspace(0, 1, 11)
    run = pajax.anneal(KEY, pajax.tune(KEY, box, betas, population=512), betas, population=512, sweeps=4)
    assert 0.3 < run.acceptance[-3:].mean() < 0.6 and run.system.tuning.lengths[-1] <= 4
