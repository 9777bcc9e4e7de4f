"""A short tour that `make test-versions` runs on the oldest and the newest JAX, BlackJAX and NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import pajax
from pajax import _xla as xla
from pajax.execution import processes
from tests.reference import assert_agrees, assert_identical, assert_thermodynamics

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error", "ignore:JAXopt")]  # an old BlackJAX imports that

KEY, BETAS = jax.random.key(0), np.linspace(0, 0.5, 6)


def test_spins_from_the_anneal_to_a_file(tmp_path, engine):
    model, options = pajax.ferromagnet((4, 4)), {"runs": 32, "population": 512, "sweeps": 3, "overlap": True}
    assert pajax.engine(model) == engine
    runs = pajax.ensemble(KEY, model, BETAS, checkpoint=tmp_path / "work", keep=4, **options)
    assert_thermodynamics(pajax.estimate(runs), pajax.exact.solve(model, BETAS), 32)
    pajax.save(tmp_path / "runs.npz", runs)
    assert_identical(pajax.load(tmp_path / "runs.npz"), runs)
    assert pajax.draw(KEY, runs, 5).shape == (5, 4, 4) and pajax.overlap(runs).mean_abs.value[-1] > 0.5


def test_energies_that_are_traced_from_the_users_functions():
    ring = pajax.lattice((6,))
    clock = pajax.hamiltonian(
        ring, spins=range(3), terms={"bonds": pajax.Term(ring.edges, lambda s, t: -jnp.cos(2 * jnp.pi * (s - t) / 3))}
    )
    runs = pajax.ensemble(KEY, clock, BETAS, runs=32, population=512, sweeps=3)
    assert_agrees(pajax.estimate(runs).log_z[1:], pajax.exact.solve(clock, BETAS).log_z[1:], 32)

    well = {"well": pajax.Term([[0]], lambda s: jnp.log(2 + s[2]))}
    runs = pajax.ensemble(
        KEY, pajax.hamiltonian(1, spins=pajax.unit_vectors(3), terms=well), BETAS, runs=32, population=512, sweeps=3
    )
    power = 1 - BETAS[1:]
    assert_agrees(pajax.estimate(runs).log_z[1:], np.log((3**power - 1) / (2 * power)), 32)


def test_a_target_with_a_pilot_and_a_gradient():
    def target(stiffness):
        parts = {"sample": jax.random.normal, "log_prior": lambda x: -(x**2) / 2, "step_size": 1.0}
        return pajax.Target.from_energy(energy=lambda x: stiffness * x**2 / 2, **parts)

    betas = pajax.adaptive_schedule(KEY, target(3.0), 1.0, population=500, sweeps=3)
    slope = jax.grad(
        lambda stiffness, key: pajax.log_partition(key, target(stiffness), betas, population=500, sweeps=3)
    )
    found = np.asarray(jax.jit(jax.vmap(slope, (None, 0)))(jnp.asarray(3.0), jax.random.split(KEY, 32)))
    assert_agrees(pajax.Measurement(found.mean(), found.std(ddof=1) / 32**0.5), -1 / 8, 32)


def test_a_path_that_dwells_and_a_refused_derivative():
    def log_z(field):
        model, path = pajax.ferromagnet((4, 4)), {"strengths": {"field": field * BETAS}, "dwell": 2}
        return pajax.estimate(pajax.ensemble(KEY, model, BETAS, runs=32, population=512, sweeps=3, **path)).log_z[-1]

    assert_agrees(log_z(0.4), pajax.exact.solve(pajax.ferromagnet((4, 4), field=0.2), 0.5).log_z, 32)
    for differentiate in (jax.grad, jax.jacfwd):
        with pytest.raises(TypeError, match=r"pajax\.average"):
            jax.jit(differentiate(lambda field: log_z(field).value))(0.4)


def test_a_numpyro_model_with_a_scan_and_a_tuned_move():
    import numpyro
    from numpyro.contrib.control_flow import scan
    from numpyro.distributions import Normal

    def walk(data):
        def step(before, datum):
            now = numpyro.sample("position", Normal(before, 1))
            numpyro.sample("datum", Normal(now, 0.5), obs=datum)
            return now, None

        scan(step, 0.0, data)

    data, times = np.array([0.3, 1.5, 1.1]), np.arange(1, 4)
    result = pajax.simulate(KEY, pajax.numpyro.target(walk, data), errors={"log_z": 0.03}, progress=False)
    exact = scipy.stats.multivariate_normal.logpdf(data, cov=np.minimum.outer(times, times) + np.eye(3) / 4)
    assert result.reached
    assert_agrees(result.estimates.log_z, exact, 64)


def test_a_function_with_other_data_is_the_same_program_and_gives_its_own_answer():
    def model(axis):
        tilt = pajax.Term([[0]], lambda s: jnp.log(2 + s @ axis))
        return pajax.hamiltonian(1, spins=pajax.unit_vectors(3), terms={"tilt": tilt})

    first, second = model(np.array([1.0, 0, 0])), model(np.array([0, 0.5, 0]))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    np.testing.assert_allclose([each.energy(np.eye(3)[1:2]) for each in (first, second)], np.log([2, 2.5]), 1e-6)


def test_what_pajax_assumes_of_jaxs_internals(monkeypatch):
    assert xla._is_known("xla_cpu_prefer_vector_width", 512) and not xla._is_known("xla_cpu_no_such_option", 1)
    from jax._src.lib import _jax

    assert hasattr(_jax.DistributedRuntimeClient, "wait_at_barrier")
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    with pytest.warns(UserWarning, match="cannot wait"):
        processes.gathering(4)
