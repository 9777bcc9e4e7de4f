"""`make zoo`: `simulate` on seven models with no setting but the error, beside settings that were found by hand."""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import pajax
from experiments.bench.own import model_of

CRITICAL = float(np.log(1 + 2**0.5) / 2)


class ByHand(NamedTuple):
    """Equal steps, of which the last tenth and the dwell may have more sweeps."""

    steps: int
    population: int
    runs: int
    sweeps: int
    last_sweeps: int
    dwell: int = 1
    wolff: bool = False


class Animal(NamedTuple):
    model: Callable[..., Any]  # takes `update=` if clusters suit it
    beta: float
    quantity: str
    error: float
    exact: float | bool  # True where `exact.solve` has it
    by_hand: list[ByHand]


def _ferromagnet(side: int) -> Callable[..., Any]:
    return lambda **move: pajax.ferromagnet((side, side), **move)


ZOO = {
    "ferromagnet, L = 32": Animal(
        _ferromagnet(32), CRITICAL, "heat_capacity", 0.004, True,
        [ByHand(60, 2048, 2, 3, 20, 300), ByHand(60, 2048, 2, 1, 2, 250, True)],
    ),
    "ferromagnet, L = 128": Animal(
        _ferromagnet(128), CRITICAL, "energy", 2e-4, True,
        [ByHand(300, 6144, 1, 2, 3, 12, True)],
    ),
    "Gaussian glass, 16×16": Animal(
        lambda: model_of("gaussian", (16, 16), 0), 3.0, "log_z", 0.06, True,
        [ByHand(60, 8192, 4, 10, 10), ByHand(60, 8192, 4, 30, 30)],
    ),
    "±J glass, 8×8×8": Animal(
        lambda: model_of("bimodal", (8, 8, 8), 0), 0.9, "energy", 1e-4, False,
        [ByHand(60, 4096, 2, 10, 30, 50), ByHand(60, 4096, 8, 10, 30, 10)],
    ),
    "Potts, q = 10, L = 12": Animal(
        lambda: pajax.potts((12, 12), 10), float(np.log(1 + 10**0.5)), "energy", 0.003, False,
        [ByHand(100, 2048, 4, 10, 500, 4), ByHand(100, 2048, 2, 5, 2000, 2)],
    ),
    # Hasenbusch, J. Phys. A 38, 5869 (2005), gives β times the helicity modulus as 0.72536(7).
    "XY, L = 16": Animal(
        lambda **move: pajax.vector_model((16, 16), 2, **move), 1.1199, "helicity_modulus", 4e-4, 0.72536 / 1.1199,
        [ByHand(80, 2048, 1, 4, 6, 200), ByHand(80, 2048, 1, 8, 10, 120)],
    ),
    "Baxter-Wu, L = 24": Animal(
        lambda: model_of("baxter_wu", (24, 24), 0), CRITICAL, "heat_capacity", 0.1, False,
        [ByHand(100, 2048, 2, 3, 100, 30), ByHand(100, 2048, 2, 5, 400, 8)],
    ),
}  # fmt: skip


def seconds_by_hand(animal: Animal, hand: ByHand) -> float:
    """After compiling. Where the error is too large, more runs would make up for it."""
    model, betas = (
        animal.model(**{"update": "wolff"} if hand.wolff else {}),
        np.linspace(0, animal.beta, hand.steps + 1),
    )
    sweeps = np.where(betas > 0.9 * animal.beta, hand.last_sweeps, hand.sweeps)
    effort = {
        "runs": hand.runs,
        "population": hand.population,
        "sweeps": sweeps,
        "dwell": [1] * hand.steps + [hand.dwell],
    }
    for seed in range(2):
        start = time.perf_counter()
        runs = pajax.ensemble(jax.random.key(seed), model, betas, progress=False, **effort)
        error, ok = getattr(pajax.estimate(runs), animal.quantity).error[-1], pajax.diagnose(runs).ok
    return (time.perf_counter() - start) * max(1, (error / animal.error) ** 2) if ok else np.inf


def row(name: str, seeds: int) -> str:
    animal, model = ZOO[name], ZOO[name].model()
    exact = getattr(pajax.exact.solve(model, animal.beta), animal.quantity) if animal.exact is True else animal.exact
    seconds, pulls = [], []
    for seed in range(seeds):
        start, errors = time.perf_counter(), {animal.quantity: animal.error}
        result = pajax.simulate(jax.random.key(seed), model, animal.beta, errors=errors, progress=False)
        seconds.append(time.perf_counter() - start)
        found = getattr(result.estimates, animal.quantity)[0]
        pulls += [(found.value - exact) / found.error] * result.reached
    ours, by_hand = np.median(seconds[1:]), min(seconds_by_hand(animal, hand) for hand in animal.by_hand)
    misses = str(np.count_nonzero(np.abs(pulls) > 2)) if animal.exact else ""
    cells = [name, f"{animal.quantity} to {animal.error:g}", f"{len(pulls)} of {seeds}", misses]
    return f"| {' | '.join(cells)} | {seconds[0]:.2g} | {ours:.2g} | {by_hand:.2g} | {ours / by_hand:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.zoo", description=__doc__)
    parser.add_argument("--seeds", type=int, default=9, help="a third as many for the two slowest models")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the models' names")
    options = parser.parse_args()
    print(
        "| model | asked for | reached | misses | first call, s | later calls, s | by hand, s | ratio |\n"
        + "| --- " * 8
        + "|"
    )
    for name in ZOO:
        if any(part in name for part in options.only):
            print(row(name, max(2, options.seeds // (3 if "128" in name or "Potts" in name else 1))), flush=True)


if __name__ == "__main__":
    main()
