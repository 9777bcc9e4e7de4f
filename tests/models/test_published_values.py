import jax
import numpy as np
import pytest

import pajax
from pajax import Measurement
from tests.reference import assert_agrees

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


def test_xy_spins_at_the_transition():
    """Hasenbusch, J. Phys. A 38, 5869 (2005). His errors are a tenth of ours or less."""
    model, betas = pajax.vector_model((16, 16), 2), np.linspace(0, 1.1199, 31)
    runs = pajax.ensemble(KEY, model, betas, runs=24, population=1024, sweeps=8, structure_factor=True)
    found = pajax.estimate(runs)
    assert_agrees(found.derive(lambda a: 256 * a.moment("magnetization", 2))[-1], 133.011, 24)
    assert_agrees(found.correlation_length[-1], 16 * 0.79953, 24)
    assert_agrees(found.helicity_modulus[-1], 0.72536 / 1.1199, 24)
    assert found.helicity_modulus.error[-1] < 0.002


def test_two_potts_states_are_the_ising_model_at_half_the_coupling():
    betas = np.linspace(0, 1.1, 45)
    found = pajax.estimate(pajax.ensemble(KEY, pajax.potts((16, 16), 2), betas, runs=32, population=4096, sweeps=10))
    exact = pajax.exact.solve(pajax.ferromagnet((16, 16)), betas / 2)
    assert_agrees(found.log_z[1:], (exact.log_z + 256 * betas)[1:], 32)
    assert_agrees(found.energy[1:], exact.energy[1:] / 2 - 1, 32)
    assert_agrees(found.heat_capacity[1:], exact.heat_capacity[1:], 32)


def test_the_entropy_of_the_triangular_antiferromagnet():
    """Wannier's value, once the sizes' 1/N term is taken out."""
    entropies = []
    for side in (12, 24):
        model = pajax.ferromagnet(pajax.lattice((side, side), kind="triangular"), coupling=-1, update="heat_bath")
        runs = pajax.ensemble(KEY, model, 5 * np.linspace(0, 1, 81) ** 2, runs=24, population=2048, sweeps=10)
        entropies.append(pajax.estimate(runs).entropy[-1])
    small, large = entropies
    limit = Measurement((4 * large.value - small.value) / 3, np.hypot(4 * large.error, small.error) / 3)
    assert_agrees(limit, 0.323066, 24)
    assert limit.error < 1e-4


def test_the_binder_cumulants_cross_at_the_critical_point_in_three_dimensions():
    """Ferrenberg, Xu and Landau, Phys. Rev. E 97, 043301 (2018), once the sizes' L^-(ω + 1/ν) term is taken out."""
    betas, fine = np.linspace(0, 0.228, 58), np.linspace(0.216, 0.228, 25)

    def curve(side):
        model, key = pajax.ferromagnet((side,) * 3), jax.random.fold_in(KEY, side)
        sweeps = np.where(betas > 0.2, side**2 // 4, 4)
        return pajax.reweight(pajax.ensemble(key, model, betas, runs=24, population=4096, sweeps=sweeps), fine)

    small, large = (pajax.crossing(curve(side), curve(2 * side), "binder").beta for side in (6, 8))
    ratio = (8 / 6) ** (0.83 + 1 / 0.63)
    near = Measurement(
        (ratio * large.value - small.value) / (ratio - 1), np.hypot(ratio * large.error, small.error) / (ratio - 1)
    )
    assert_agrees(near, 0.221654626, 24)
    assert near.error < 2e-4
