"""Does the way of fitting explain why the ferromagnet's exponents at θ = 2 are low? It needs no new runs."""

import math
from pathlib import Path

import numpy as np

from experiments.paper.betas import CRITICAL_BETAS
from experiments.paper.groups import QUANTITIES, SYMBOLS, draw, fit_power
from experiments.paper.pools import Pools
from experiments.paper.sizes import STANDARD

CHOICES = {
    "1, 2, 3, 5, 10, 15, 20, 30, 50": STANDARD.groups,
    "1, 2, 5, 10, 20, 50": (1, 2, 5, 10, 20, 50),
    "1, 5, 10, 15, …, 50": (1, *range(5, 51, 5)),
    "1, 2, 3, …, 50": tuple(range(1, 51)),
}
FITS = {
    "the bias": lambda sizes, biases: fit_power(sizes, biases)[1],
    "its logarithm": lambda sizes, biases: -np.polyfit(np.log(sizes), np.log(biases), 1)[0],
}
_ORDERS = 25


def main() -> None:
    pools = Pools(STANDARD, Path("pools"))
    groups, exact = pools.ferromagnet(2).at(CRITICAL_BETAS), pools.ferromagnet_exact(CRITICAL_BETAS)

    def bias(name: str, size: int) -> float:
        # An order that M does not divide is repeated until it does. The figure's M keep the figure's groups.
        orders = _ORDERS if size in STANDARD.groups else -(-_ORDERS * math.gcd(size, groups.count) // size)
        found = groups.weighted(name, draw(np.arange(groups.count), size, orders)).mean(0)
        return np.abs((found - exact[name]) / (exact[name] if name in QUANTITIES[2:] else 1)).mean()

    biases = np.array([[bias(name, size) for size in range(1, 51)] for name in QUANTITIES])
    print("| M | fit of |", " | ".join(f"b of {SYMBOLS[name]}" for name in QUANTITIES), "|\n" + "| --- " * 6 + "|")
    for words, choice in CHOICES.items():
        for fitted, fit in FITS.items():
            sizes = np.array(choice)
            print(f"| {words} | {fitted} |", " | ".join(f"{fit(sizes, each[sizes - 1]):.3f}" for each in biases), "|")


if __name__ == "__main__":
    main()
