import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from tests.reference import assert_identical

KEY, BETAS = jax.random.key(0), np.linspace(0, 1, 3)


def well(energy):
    parts = {"sample": jax.random.normal, "log_prior": lambda x: -(x**2) / 2, "step_size": 0.5}
    return pajax.Target.from_energy(energy=energy, **parts)


@pytest.mark.slow
def test_a_target_runs_without_jit():
    target, options = well(lambda x: x**4), {"runs": 2, "population": 8, "sweeps": 1, "energy_bins": 0}
    with jax.disable_jit():
        eager = pajax.ensemble(KEY, target, BETAS, **options)
    np.testing.assert_allclose(eager.log_q, pajax.ensemble(KEY, target, BETAS, **options).log_q, atol=1e-5)


@pytest.mark.slow
def test_spins_run_without_jit():
    model, options = pajax.ferromagnet((2, 4)), {"population": 8, "sweeps": 1}
    with jax.disable_jit():
        eager = pajax.anneal(KEY, model, BETAS, **options)
    np.testing.assert_allclose(eager.log_q, pajax.anneal(KEY, model, BETAS, **options).log_q, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["spins", "target"])
def test_strict_dtype_promotion_changes_nothing(kind):
    def results():
        couplings = pajax.random_couplings(KEY, (2, 4))
        model = pajax.spin_glass(couplings) if kind == "spins" else well(jnp.square)
        runs = pajax.ensemble(KEY, model, BETAS, runs=2, population=32, sweeps=1, keep=4, batch_size=1)
        return runs, jax.jit(pajax.estimate)(runs), jax.jit(lambda runs: runs.states)(runs), pajax.draw(KEY, runs, 3)

    with jax.numpy_dtype_promotion("strict"):
        strict = results()
    assert_identical(strict, results())


def test_a_nan_likelihood_is_told_to_be_infinite_and_not_to_be_dropped():
    with pytest.raises(pajax.AnnealError, match=r"return \+inf.*biased") as failure:
        pajax.ensemble(KEY, well(lambda x: -jnp.log(x + 2)), BETAS, runs=16, population=8, sweeps=1)
    assert 0 < failure.value.runs.ok.sum() < 16 and str(failure.value).endswith("would give a biased result.")
