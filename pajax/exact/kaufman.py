"""Kaufman's partition function of the ferromagnet on a torus (Phys. Rev. 76, 1232, 1949).

It is written in x = exp(-2β), where it is a polynomial (Beale, Phys. Rev. Lett. 76, 78, 1996). So the same
lines give ln Z from a number and the density of states from a polynomial, and neither β = 0 nor the critical
point is a special case.
"""

from typing import Any

from flint import arb

from pajax.exact.precision import differentiate


def _product(factors: list[Any]) -> Any:
    """Multiplies in a balanced tree, which keeps the products of polynomials short."""
    if len(factors) < 2:
        return factors[0] if factors else 1
    return _product(factors[::2]) * _product(factors[1::2])


def _power_sum(total: Any, product: Any, power: int) -> Any:
    """u^power + v^power from u + v and u v."""
    low, high, product_power = 2, total, 1
    for digit in f"{power:b}":
        middle = low * high - total * product_power
        if digit == "1":
            low, high = middle, high * high - 2 * product_power * product
            product_power = product_power * product_power * product
        else:
            low, high = low * low - 2 * product_power, middle
            product_power = product_power * product_power
    return low


def broken_bond_sum(x: Any, rows: int, columns: int) -> Any:
    """Σ x^(broken bonds) over all states, for an `arb` or an `arb_poly` x."""
    half = x * (1 - x * x)
    half_power = half**rows

    # Modes k and 2 columns - k have the same γ, so their factors pair to a square, and lose their root.
    # With `half`^rows taken in, (2 cosh(rows γ / 2))² is mode + 2 half^rows, and the sinh has the minus.
    def mode(k: int) -> Any:
        return _power_sum((1 + x * x) ** 2 - 2 * half * (arb(k) / columns).cos_pi(), half * half, rows)

    modes = {k: mode(k) for k in range(1, columns)}
    unpaired = {0: ((1 - x) ** rows, (x * (1 + x)) ** rows), columns: ((1 + x) ** rows, (x * (1 - x)) ** rows)}
    total = 0
    for parity in (0, 1):
        for sign in (1, -1):
            factors = [value + 2 * sign * half_power for k, value in modes.items() if k % 2 == parity]
            factors += [large + sign * small for k, (large, small) in unpaired.items() if k % 2 == parity]
            total = total + _product(factors)
    return total * arb(0.5)


def solve_ferromagnet(shape: tuple[int, ...], beta: float) -> tuple[float, ...]:
    """ln Z, ⟨E⟩ and var(E)."""
    rows, columns = shape

    def log_z(beta: arb) -> arb:
        return 2 * rows * columns * beta + broken_bond_sum((-2 * beta).exp(), rows, columns).log()

    return differentiate(log_z, beta, 320)
