"""The ordering temperature and the latent heat of Cu₃Au on 864 sites: `simulate` against icet's Wang-Landau.

python -m experiments.bench.ordering_race [seconds for Wang-Landau]
"""

import sys
import tempfile
import time

import jax
import numpy as np
import scipy.constants

import pajax
from experiments.bench.alloy_race import alloy

CELLS, TEMPERATURES = 6, (780, 900)
_KELVIN = scipy.constants.e / scipy.constants.k
# Wang-Landau is told which energies matter, in kelvin an atom, and gets bins that suit them.
_WINDOW, _BINS, _SWEEPS_A_CALL = (-1190, -990), 20, 50


def by_pajax() -> str:
    model = pajax.icet.model(*alloy(CELLS))
    result = pajax.simulate(jax.random.key(0), model, temperatures=TEMPERATURES, errors={"log_z": 0.2}, progress=False)
    top = pajax.peak(result)
    latent_heat = pajax.distribution(result.runs, "energy", top.beta.value).separation
    return f"{result.verdict} T = {top.temperature} K, and the latent heat is {latent_heat} K"


def by_wang_landau(seconds: float) -> str:
    from mchammer.calculators import ClusterExpansionCalculator
    from mchammer.data_containers import get_average_observables_wl
    from mchammer.ensembles import WangLandauEnsemble

    (expansion, atoms), deadline = alloy(CELLS), time.perf_counter() + seconds
    low, high = np.array(_WINDOW) * len(atoms) / _KELVIN
    with tempfile.TemporaryDirectory() as folder:
        calculator = ClusterExpansionCalculator(atoms, expansion)
        walk = WangLandauEnsemble(
            atoms,
            calculator,
            (high - low) / _BINS,
            low,
            high,
            flatness_check_interval=_SWEEPS_A_CALL * len(atoms),
            dc_filename=f"{folder}/walk.dc",
            random_seed=0,
        )
        while time.perf_counter() < deadline and not walk.converged:
            walk.run(_SWEEPS_A_CALL * len(atoms))
    averages = get_average_observables_wl(walk.data_container, np.arange(*TEMPERATURES))
    top = averages.temperature[(averages.potential_std / averages.temperature).idxmax()]
    progress = f"{walk.step / len(atoms):.0f} sweeps, a fill factor of {walk.fill_factor:.2g}"
    return f"{'Converged' if walk.converged else 'Not converged'} after {progress}. T = {top} K"


def main() -> None:
    for contestant in (by_pajax, lambda: by_wang_landau(float(sys.argv[1]) if sys.argv[1:] else 600)):
        start, found = time.perf_counter(), contestant()
        print(f"{found}, in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
