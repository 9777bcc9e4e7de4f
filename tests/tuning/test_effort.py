import jax
import numpy as np
import pytest

import pajax
from pajax.tuning.effort import _shared_out

PILOT_KEY, KEY = jax.random.split(jax.random.key(0))


def rho_t_with_flat_and_adaptive_sweeps(model, betas):
    sweeps = pajax.adaptive_sweeps(PILOT_KEY, model, betas, population=2048, mean_sweeps=3)
    assert sweeps.shape == betas.shape and sweeps[1:].sum() == 3 * (len(betas) - 1)
    runs = (pajax.ensemble(KEY, model, betas, runs=12, population=4096, sweeps=s, energy_bins=0) for s in (3, sweeps))
    return [float(part.rho_t[:, -1].mean()) for part in runs], betas[sweeps.argmax()]


@pytest.mark.slow
def test_the_pilot_finds_the_critical_point():
    (flat, adaptive), peak = rho_t_with_flat_and_adaptive_sweeps(pajax.ferromagnet((32, 32)), np.linspace(0, 0.6, 61))
    assert flat > 3 * adaptive and 0.41 < peak < 0.46


@pytest.mark.slow
def test_a_glass_is_no_worse_off():
    glass = pajax.spin_glass(pajax.random_couplings(jax.random.key(1), (6, 6, 6), "gaussian"))
    (flat, adaptive), _ = rho_t_with_flat_and_adaptive_sweeps(glass, np.linspace(0, 2, 51))
    assert adaptive < flat


def test_a_target_gets_its_sweeps_where_its_move_is_slow():
    def move(key, x, beta):
        keep = jax.numpy.where(abs(beta - 0.5) < 0.15, 0.95, 0.0)
        return keep * x + jax.numpy.sqrt((1 - keep**2) / (1 + beta)) * jax.random.normal(key)

    target = pajax.Target.from_energy(sample=jax.random.normal, energy=lambda x: x**2 / 2, move=move)
    sweeps = pajax.adaptive_sweeps(KEY, target, np.linspace(0, 1, 11), population=1000, mean_sweeps=8)
    assert sweeps[4:7].min() > 2 * sweeps[[1, 2, 8, 9, 10]].max()
    with pytest.raises(ValueError, match="mean_sweeps"):
        pajax.adaptive_sweeps(KEY, target, [0, 1], population=1000, mean_sweeps=0.5)


def test_sweeps_are_shared_out_to_the_last_one():
    generator = np.random.default_rng(0)
    for mean in (1, 1.5, 7, 1000):
        for size in (1, 2, 50):
            need = generator.random(size) ** 8 * (generator.random(size) < 0.7)
            sweeps = _shared_out(need, mean)
            assert sweeps.min() >= 1 and abs(sweeps.sum() - mean * size) <= 0.5 + 1e-6
