"""The time to the heat capacity of Cu₃Au on 256 sites, from a made-up cluster expansion with pairs and triplets.

pajax gets one cold call, which builds its model too. mchammer equilibrates and then stays at that temperature. That
second time is scaled by the error that its blocks of sweeps give, and is shared by all cores.
"""

import tempfile
import time
from typing import Any

import jax
import numpy as np
import scipy.constants

import pajax
from experiments.bench.native_peers import CORES

ERRORS = (1e-2, 2e-3, 5e-4)  # of c in units of k_B
TEMPERATURE = 1100
_WARMING, _BLOCKS, _SWEEPS = 50, 32, 100


def alloy(cells: int = 4) -> tuple[Any, Any]:
    import ase.build
    import icet

    space = icet.ClusterSpace(ase.build.bulk("Cu", a=3.75), [3.8, 2.7], ["Cu", "Au"])
    atoms = ase.build.bulk("Cu", a=3.75, cubic=True).repeat(cells)
    atoms.symbols[np.random.default_rng(0).permutation(len(atoms))[::4]] = "Au"
    return icet.ClusterExpansion(space, [-0.1, 0, 0.15, -0.02, 0.01]), atoms


def ours(error: float, seed: int) -> tuple[float, str]:
    given, start = alloy(), time.perf_counter()
    asked: dict[str, Any] = {"temperatures": TEMPERATURE, "errors": {"heat_capacity": error}, "progress": False}
    result = pajax.simulate(jax.random.key(seed), pajax.icet.model(*given), **asked)
    return time.perf_counter() - start if result.reached else np.inf, str(result.estimates.heat_capacity[0])


def theirs(seed: int) -> dict[float, tuple[float, str]]:
    """For each of the errors."""
    from mchammer.calculators import ClusterExpansionCalculator
    from mchammer.ensembles import CanonicalEnsemble

    (expansion, atoms), start = alloy(), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        calculator, size = ClusterExpansionCalculator(atoms, expansion), len(atoms)
        chain = CanonicalEnsemble(atoms, calculator, TEMPERATURE, dc_filename=f"{folder}/run.dc", random_seed=seed)
        chain.run(_WARMING * size)
        warming = time.perf_counter() - start
        chain.run(_BLOCKS * _SWEEPS * size)
        measuring = time.perf_counter() - start - warming
    kelvin = scipy.constants.e / scipy.constants.k
    energies = chain.data_container.get("potential")[-_BLOCKS * _SWEEPS :].reshape(_BLOCKS, -1) * kelvin / TEMPERATURE
    moments = pajax.Measurement(np.column_stack([energies.mean(1), (energies**2).mean(1)]), np.nan)
    found = pajax.disorder_average(moments, lambda m: (m[..., 1] - m[..., 0] ** 2) / size)
    setting = f"{found} in {warming + measuring:.2g} s"
    return {error: (warming + measuring * (found.error / error) ** 2 / CORES, setting) for error in ERRORS}
