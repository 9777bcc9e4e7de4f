"""Any function of spins with two states is a sum of products of ±1, with +1 for the code 0."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, namespace
from pajax.models.observables import flattened
from pajax.models.terms import Form, Interaction, pieces

_MOST_PRODUCTS = 16  # for a row: all that four sites can have
_HALF_SUM_AND_DIFFERENCE = np.array([[0.5, 0.5], [0.5, -0.5]])


class Products(NamedTuple):
    """Adds coefficient · Σ_i factors[rows[i]] · Π σ[sites[i]] to a term's energy."""

    coefficient: float
    sites: np.ndarray  # (n, order)
    rows: np.ndarray | None  # None for all in turn

    @property
    def order(self) -> int:
        return self.sites.shape[1]

    def couplings(self, term: Interaction) -> AnyArray:
        """J, as in H = -Σ J Π σ."""
        return -self.coefficient * term.weights(self.rows)


@functools.lru_cache(maxsize=64)
def products(form: Form) -> list[Products] | None:
    """An energy as a sum of products of ±1 spins.

    None unless it is a table of two states, with few products and no penalty.
    """
    if form.table is None or len(form.table) != 2 or form.penalty:
        return None
    alike: dict[tuple[float, int], list] = {}
    for piece in pieces(form):
        walsh = piece.entries(form)
        assert walsh is not None
        for axis in range(walsh.ndim):
            walsh = np.moveaxis(np.tensordot(_HALF_SUM_AND_DIFFERENCE, walsh, (1, axis)), 0, axis)
        subsets = np.argwhere(abs(walsh) > 1e-14 * abs(form.table).max())
        if len(subsets) > _MOST_PRODUCTS:
            return None
        for subset in subsets:
            part = piece.sites[:, subset == 1], piece.rows
            alike.setdefault((float(walsh[tuple(subset)]), subset.sum()), []).append(part)
    found = []
    for (coefficient, _), parts in alike.items():
        sites, rows = map(np.concatenate, zip(*parts, strict=True))
        found.append(
            Products(coefficient, sites, None if np.array_equal(rows, np.arange(len(form.sites.array))) else rows)
        )
    return found


Named = list[tuple[str, Products]]


def products_of(forms: dict[str, Form]) -> tuple[Named, Named] | None:
    """The products of all terms: those of one spin, and those of several. None if a term has no such form."""
    each = {name: products(form) for name, form in forms.items()}
    if None in each.values():
        return None
    named = [(name, part) for name, parts in each.items() for part in parts or ()]
    return [pair for pair in named if pair[1].order == 1], [pair for pair in named if pair[1].order > 1]


def summed_fields(terms: dict[str, Interaction], single: Named, num_spins: int) -> AnyArray:
    """h `(..., N)`, as in H = -Σ h σ."""

    def spread(values: AnyArray, sites: np.ndarray) -> AnyArray:
        if np.array_equal(sites, np.arange(num_spins)):
            return values
        fields = namespace(values).zeros((*values.shape[:-1], num_spins))
        if not isinstance(fields, np.ndarray):
            return fields.at[..., sites].add(values)
        np.add.at(fields.T, sites, values.T)
        return fields

    return sum(spread(part.couplings(terms[name]), part.sites[:, 0]) for name, part in single)


def couplings_and_fields(
    terms: dict[str, Interaction], parts: tuple[Named, Named], num_spins: int, in_field: bool
) -> tuple[Array, Array | None]:
    couplings = flattened([part.couplings(terms[name]) for name, part in parts[1]])
    return couplings, flattened(summed_fields(terms, parts[0], num_spins)) if in_field else None


def as_couplings(terms: dict[str, Interaction]) -> tuple[Array, Array]:
    """J of each row on two sites, and the offset, if H = offset - Σ J σ σ. Otherwise J is NaN."""
    couplings, offset, pure = [], jnp.zeros(()), jnp.array(True)
    for term in terms.values():
        if (width := term.form.width) > 2:
            pure &= ~term.weights().any()
            continue
        codes = np.indices((2,) * width, np.int8).reshape(width, -1, 1).repeat(len(term), 2)
        energies = term.weights()[None] * term.energies(np.arange(len(term))[None], *codes)
        pure &= (abs(energies - energies[::-1]) <= 1e-6 * abs(energies)).all()
        offset += energies.mean(0).sum()
        couplings += [(energies[1] - energies[0]) / 2] * (width == 2)
    return jnp.where(pure, flattened(couplings), jnp.nan), offset
