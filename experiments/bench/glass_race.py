"""The time to [⟨q²⟩] of the 8x8x8 ±J glass at T = 1.1 within ±0.005, from a new process.

pajax gets one cold call of `simulate`. peapods tempers two replicas of each of its samples, and its time is scaled
by the error that those give.
"""

import time

import jax
import numpy as np

import pajax

SHAPE, TEMPERATURE, WANTED_ERROR = (8, 8, 8), 1.1, 0.005
# The quickest setting that we tried whose mean was well within the wanted error. docs/performance.md has the figures.
SWEEPS, TEMPERATURES = 2048, np.geomspace(TEMPERATURE, 1.6, 6)
_SAMPLES = 128


def _ours(seed: int) -> tuple[float, str]:
    def sample(key: jax.Array) -> pajax.SpinModel:
        return pajax.spin_glass(pajax.random_couplings(key, SHAPE))

    start, errors = time.perf_counter(), {"overlap.mean_square": WANTED_ERROR}
    result = pajax.simulate(jax.random.key(seed), sample, temperatures=TEMPERATURE, errors=errors, progress=False)
    assert result.overlap is not None
    seconds = time.perf_counter() - start if result.reached else np.inf
    return seconds, f"{result.overlap.mean_square[0]} from {result.samples} samples"


def _theirs(seed: int) -> tuple[float, str]:
    from peapods import Ising

    couplings, start = np.random.default_rng(seed).choice([-1.0, 1.0], (_SAMPLES, *SHAPE, 3)), time.perf_counter()
    model = Ising(SHAPE, couplings, temperatures=TEMPERATURES, n_replicas=2, n_disorder=_SAMPLES)
    model.sample(SWEEPS, pt_interval=1, warmup_ratio=0.5, sequential=True)
    seconds, counts = time.perf_counter() - start, np.asarray(model.per_sample_overlap_histogram)[:, 0]
    squares = counts @ np.linspace(-1, 1, counts.shape[1]) ** 2 / counts.sum(1)
    found = pajax.Measurement(squares.mean(), squares.std(ddof=1) / _SAMPLES**0.5)
    return seconds * float(found.error / WANTED_ERROR) ** 2, f"{found} from {_SAMPLES} samples in {seconds:.2g} s"


def time_to_overlap(code: str, seed: int) -> tuple[float, str]:
    return _ours(seed) if code == "pajax" else _theirs(seed)
