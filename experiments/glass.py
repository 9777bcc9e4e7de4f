"""`make glass`: the three-dimensional ±J spin glass, with one call of `simulate` for each size."""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pajax

TEMPERATURES = np.linspace(1.1, 1.4, 7)
SIZES = {"quick": ((3, 4), 0.05), "standard": ((4, 6, 8), 0.005), "full": ((4, 5, 6, 8, 10, 12), 0.004)}  # error of ξ/L

# Parallel tempering by peapods (validation/spin_glass_3d) at T = 1.1: ξ/L and U4; and T where L and 2 L cross.
PUBLISHED = {
    4: ("0.6205(38)", "1.4924(55)"),
    6: ("0.6362(33)", "1.4859(46)"),
    8: ("0.6446(35)", "1.4860(50)"),
    10: ("0.6497(40)", "1.4805(53)"),
    12: ("0.6482(37)", "1.4843(52)"),
}
PUBLISHED_CROSSINGS = {4: "1.204(17)", 5: "1.178(19)", 6: "1.146(18)"}


def simulated(side: int, error: float, folder: Path | None = None) -> Any:
    def sample(key: jax.Array) -> pajax.SpinModel:
        return pajax.spin_glass(pajax.random_couplings(key, (side,) * 3))

    errors = {"overlap.correlation_length": error * side}
    return pajax.simulate(jax.random.key(side), sample, temperatures=TEMPERATURES, errors=errors, checkpoint=folder)


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="standard")
    parser.add_argument("--pools", type=Path, default=Path("pools/glass"), help="finished samples and the plot go here")
    options = parser.parse_args()
    (sides, error), results = SIZES[options.size], {}

    _row("L", "samples", "ξ/L", "published", "U4", "published", "verdict", "core-minutes")
    _row(*["---"] * 8)
    for side in sides:
        start, result = time.process_time(), simulated(side, error, options.pools / str(side))
        length = result.overlap.derive(lambda a, side=side: a.correlation_length / side)[0]
        kurtosis, theirs = (
            result.overlap.derive(lambda a: a.mean_fourth / a.mean_square**2)[0],
            PUBLISHED.get(side, ("", "")),
        )
        minutes, results[side] = f"{(time.process_time() - start) / 60:.1f}", result
        _row(side, result.samples, length, theirs[0], kurtosis, theirs[1], result.verdict, minutes)

    pajax.plot.scaling(results, temperature=True).figure.savefig(options.pools / "glass_crossing.png", dpi=130)
    for side in (side for side in results if 2 * side in results):
        found = pajax.crossing(results[side], results[2 * side]).temperature
        print(f"\nL = {side} and {2 * side} cross at T = {found}; published: {PUBLISHED_CROSSINGS[side]}")


if __name__ == "__main__":
    main()
