"""Empty sites. Engines keep a spin on each, which no term and no measurement sees."""

import dataclasses
from typing import Any

import numpy as np

from pajax._arrays import AnyArray, is_traced
from pajax._checks import finite_array
from pajax.models.terms import Interaction


def checked_occupied(given: Any, state_shape: tuple[int, ...]) -> AnyArray | None:
    """Whether each site holds a spin, `(N,)`. None if the user gave no mask."""
    if given is None:
        return None
    mask, count = finite_array("occupied", given), int(np.prod(state_shape))
    if mask.shape not in ((count,), state_shape):
        raise ValueError(f"occupied must have shape ({count},), with True or False for each site; got {mask.shape}")
    if not is_traced(mask) and not np.isin(mask, (0, 1)).all():
        raise ValueError(f"occupied must be True or False for each site, but holds {mask[~np.isin(mask, (0, 1))][0]:g}")
    return mask.ravel() != 0


def on_occupied_rows(term: Any, occupied: AnyArray | None) -> Any:
    """A term whose rows count nothing if they hold an empty site. Anything else passes through."""
    if occupied is None or not isinstance(term, Interaction):
        return term
    return dataclasses.replace(term, factors=term.each_factor() * occupied[term.form.sites.array].all(1))
