"""How steep a term of unit vectors is, which sets the size of their steps."""

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray
from pajax.models.energies import Multilinear
from pajax.models.spaces import Space
from pajax.models.terms import Interaction

_SAMPLED_ROWS = 64
_NUDGE = 0.05  # of a component


def steepness(term: Interaction, space: Space) -> AnyArray:
    """About the field from a row of weight 1, on a spin whose neighbours are aligned. The spread of s·s' is 1 / √n."""
    sample = space.fixed_states((_SAMPLED_ROWS, term.form.width))
    if isinstance(term.form.energy, Multilinear):
        return np.std(term.of_single_rows(space, sample)) * space.shape[0] ** 0.5
    # By its usual slope, since a hard wall has a huge spread and needs no small steps.
    nudged = sample + _NUDGE * np.roll(sample, 1, axis=0)
    nudged /= np.linalg.norm(nudged, axis=-1, keepdims=True)
    slopes = abs(term.of_single_rows(space, nudged) - term.of_single_rows(space, sample)) / _NUDGE
    # To a few bits, since XLA rounds the slopes differently in another batch, and the steps must not depend on that.
    usual = jax.lax.reduce_precision(jnp.median(slopes), jnp.finfo(slopes.dtype).nexp, 3)
    return 2 * usual * space.shape[0] ** 0.5
