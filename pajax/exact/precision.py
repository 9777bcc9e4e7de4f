"""Derivatives of ln Z in ball arithmetic, with the precision raised until the balls are small."""

from collections.abc import Callable

import flint
from flint import arb

_STEP_BITS = 32
_MOST_BITS = 2**17


def differentiate(log_z: Callable[[arb], arb], beta: float, bits: int, scale: float = 1.0) -> tuple[float, ...]:
    """ln Z, ⟨E⟩ and var(E) by central differences, whose step of 2⁻³² / `scale` leaves no error in float64."""
    while bits <= _MOST_BITS:
        with flint.ctx.workprec(bits):
            step = arb(2.0**-_STEP_BITS / scale)
            below, here, above = (log_z(arb(beta) + shift * step) for shift in (-1, 0, 1))
            results = (here, (below - above) / (2 * step), (below - 2 * here + above) / step**2)
            # A result that may be zero has no relative accuracy, so it gets an absolute one.
            if all(r.is_finite() and (r.rel_accuracy_bits() > 55 or r.rad() < 2.0**-120) for r in results):
                return tuple(0.0 if r.contains(0) else float(r) for r in results)
        bits *= 2
    raise ArithmeticError(f"the exact solution at beta = {beta:g} needs more than {_MOST_BITS} bits: lower beta")
