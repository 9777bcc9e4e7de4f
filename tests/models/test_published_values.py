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


@pytest.mark.parametrize(
    ("kind", "sides", "entropy"), [("triangular", (12, 24), 0.323066), ("kagome", (6, 12), 0.50183)]
)
def test_the_entropy_of_a_frustrated_antiferromagnet(kind, sides, entropy):
    """The values of Wannier, and of Kano and Naya, once the sizes' 1/N term is taken out."""
    entropies = []
    for side in sides:
        model = pajax.ferromagnet(pajax.lattice((side, side), kind=kind), coupling=-1, update="heat_bath")
        runs = pajax.ensemble(KEY, model, 5 * np.linspace(0, 1, 81) ** 2, runs=24, population=2048, sweeps=10)
        entropies.append(pajax.estimate(runs).entropy[-1])
    small, large = entropies
    limit = Measurement((4 * large.value - small.value) / 3, np.hypot(4 * large.error, small.error) / 3)
    assert_agrees(limit, entropy, 24)
    assert limit.error < 1e-4


def test_the_heat_capacity_of_baxter_and_wu_peaks_at_their_transition():
    """The peak moves like L^(-1/ν), with ν = 2/3. Its error is a jackknife over six groups of runs."""
    betas, fine = (
        np.append(np.linspace(0, 0.36, 18, endpoint=False), np.linspace(0.36, 0.48, 41)),
        np.linspace(0.41, 0.46, 501),
    )

    def peak(side):
        grid = pajax.lattice((side, side), kind="triangular")
        triangles = np.vstack([grid.motif([(corner, corner), (1, 0), (0, 1)]) for corner in (0, 1)])
        model = pajax.hamiltonian(grid, spins=(-1, 1), terms={"all": pajax.Term(triangles, lambda r, s, t: -r * s * t)})
        runs = pajax.ensemble(
            jax.random.fold_in(KEY, side), model, betas, runs=12, population=2048, sweeps=side**2 // 4
        )
        others = [runs[np.arange(12) // 2 != group] for group in range(6)]
        places = np.array([fine[pajax.reweight(some, fine).heat_capacity.value.argmax()] for some in others])
        return Measurement(places.mean(), np.hypot(5**0.5 * places.std(), 1e-4))

    small, large, ratio = peak(12), peak(24), 2**1.5
    limit = Measurement(
        (ratio * large.value - small.value) / (ratio - 1), np.hypot(ratio * large.error, small.error) / (ratio - 1)
    )
    assert_agrees(limit, np.log(1 + 2**0.5) / 2, 6)
    assert limit.error < 3e-4


@pytest.mark.long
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
