"""The paper's schedules, and the betas at which it reports."""

from typing import Any

import numpy as np

FERROMAGNET_STEP, GLASS_STEP = 0.005, 0.03
HISTOGRAM_BETA, HARDNESS_BETA, LAST_GLASS_BETA = 0.44, 2.4, 3.0
CRITICAL_BETAS = np.arange(0.42, 0.4601, 0.005)
GLASS_EXACT_BETAS = np.array([0.6, 1.2, 1.8, 2.4, 3.0])
OVERLAP_BETAS = np.arange(0.9, 2.401, 0.3)  # the last is `HARDNESS_BETA`


def schedule(step: float, last: float, first: float = 0) -> np.ndarray:
    return step * np.arange(round(first / step), round(last / step) + 1)


def steps_at(simulated: Any, betas: Any) -> Any:
    """Where each of the betas, or a single one, stands in a schedule."""
    return np.abs(np.asarray(simulated) - np.asarray(betas)[..., None]).argmin(-1)
