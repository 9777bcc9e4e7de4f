"""The properties of couplings and fields that allow faster kernels."""

from typing import NamedTuple

import numpy as np


class Traits(NamedTuple):
    """What is known of the couplings and fields before the program is compiled."""

    equal: bool = False  # all couplings but 0 have one size, J
    diluted: bool = True  # some may be 0
    fields: bool = True
    weak_fields: bool = False  # none exceeds 2 J
    equal_fields: bool = False  # all have one size


def traits_of(couplings: np.ndarray, fields: np.ndarray) -> Traits:
    """That hold for all samples of concrete arrays `(samples, bonds)` and `(samples, sites or 0)`."""
    sizes, field_sizes = np.abs(couplings), np.abs(fields)
    largest = sizes.max(1, keepdims=True, initial=0)
    equal = bool(((sizes == largest) | (sizes == 0)).all())
    traits = Traits(equal, not (equal and sizes.all()), bool(fields.any()))
    if not traits.fields:
        return traits
    weak, alike = (field_sizes <= 2 * largest).all(), (field_sizes == field_sizes[:, :1]).all()
    return traits._replace(weak_fields=equal and bool(weak), equal_fields=bool(alike))
