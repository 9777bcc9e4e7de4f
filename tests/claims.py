"""What the comment after a `print` in the manual may claim."""

import numpy as np

import pajax
from tests.reference import bound

_BOUND = bound(30, 64)  # the manual's claims, with errors from 64 blocks of families
_ABOUT = 0.05  # for a value that a small lattice only comes near


def checked_print(claim, *values, **options):
    print(*values, **options)
    (kind, _, stated), first = claim.partition(" "), values[0]
    value, error = (first.value, first.error) if isinstance(first, pajax.Measurement) else (first, 0)
    if kind == "says":
        holds = stated.strip('"') in str(first)
    elif kind == "about":
        holds = abs(value / float(stated) - 1) < _ABOUT
    elif kind == "exactly":
        rounding = 0.5 * 10.0 ** -len(stated.partition(".")[2]) * ("." in stated)
        holds = abs(value - float(stated)) <= _BOUND * error + rounding
    else:
        beyond = abs(value - values[1]) - _BOUND * error
        holds = {"these agree": beyond < 0, "these differ": beyond > 0}[claim]
    assert np.all(holds), f"{values} against: {claim}"
