"""A term on a large share of all pairs, as a matrix. One matrix product then gives the fields in many replicas.

Let a spin be a vector v: 1 at its code and 0 elsewhere, or its components followed by a 1. A row's energy is then
v T v'. Measured from a centre, T splits into a part that couples a few features of the two spins, which goes into the
matrix, and parts that depend on one spin. Those, and the rows that name one site twice, become an ordinary term.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy

from pajax._arrays import AnyArray, Constant, float_dtype, is_traced, namespace
from pajax.models.energies import Combination, Multilinear, Table, in_row_entries, in_traced_table
from pajax.models.expansion import Basis, basis_of, expanded, part_name, parts_of
from pajax.models.spaces import Space, States
from pajax.models.terms import Features, Form, Interaction

# A sum over links takes three times as long for each as a matrix product. Few links of two states are counted in bits.
_DENSE_SHARE, _MOST_SPARSE_DEGREE, _MOST_COUNTED_DEGREE = 1 / 3, 32, 64
_MOST_MULTIPLY_ADDS = 32  # for a pair of discrete spins. Beyond that, looking its energy up is faster
_ROUNDING = 1e-12


class Lowering(NamedTuple):
    """How a term becomes a matrix. It is compiled in, and suits all disorder samples of a job."""

    basis: Basis | None  # if its rows do not share one table
    features: Features
    centre: Constant  # a vector v
    blocks: Constant  # (parts, values of a, values of a): what a row of each part adds to the matrix
    has_rest: bool  # whether any part depends on one spin alone


class Lowered(NamedTuple):
    matrix: AnyArray  # symmetric, and 0 where it would join a site to itself
    rest: AnyArray | None  # for each site: the energy of each code, or the T of a row that names the site twice


Lowerings = tuple[tuple[str, Lowering], ...]


def _length(space: Space) -> int:
    """The number of entries in the vector v that stands for a spin."""
    return len(space) if isinstance(space, States) else space.components + 1


def is_dense(term: Interaction, space: Space, num_spins: int) -> bool:
    energy, plain = term.form.energy, isinstance(term.form.energy, Table | Multilinear)
    if term.form.width != 2 or not (plain or energy in (in_traced_table, in_row_entries)):
        return isinstance(energy, Combination)
    least = _MOST_COUNTED_DEGREE if _length(space) == 2 else _MOST_SPARSE_DEGREE
    return 2 * len(term) / num_spins > max(least, _DENSE_SHARE * num_spins)


def _entry_by_entry(space: Space) -> Basis | None:
    """A basis for any tables, unless it would be too large."""
    if isinstance(space, States) and (len(space) - 1) ** 2 > _MOST_MULTIPLY_ADDS:
        return None
    length = _length(space)
    return Basis(Constant(np.eye(length**2).reshape(-1, length, length)), tuple(range(length**2)))


def _tables_and_halves(term: Interaction, basis: Basis | None, count: int) -> Iterator[tuple[np.ndarray, AnyArray]]:
    """For each part of a term of one sample: its table T, and its summed factors for each ordered pair of sites, `(N,
    N)`.
    """
    first, second = term.form.sites.array.T
    for part in parts_of(term, basis) if basis else [term]:
        half: AnyArray
        if is_traced(factors := part.each_factor()):
            half = jnp.zeros((count, count), factors.dtype).at[first, second].add(factors)
        else:
            half = np.bincount(first.astype(np.int64) * count + second, factors, count**2).reshape(count, count)
        yield part.form.energy.entries.array, half  # type: ignore[attr-defined]


def total_of(term: Interaction, space: Space, spins: AnyArray, num_spins: int) -> AnyArray:
    """`Interaction.total`, which for a dense term would hold a number for each row of each state."""
    plain = isinstance(term.form.energy, Table | Multilinear)
    if not is_dense(term, space, num_spins) or np.shape(term.strength):
        return term.total(space, spins)
    basis = basis_of(term) if isinstance(term.form.energy, Combination) else None if plain else _entry_by_entry(space)
    if not (plain or basis):
        return term.total(space, spins)
    xp = namespace((spins, term))
    if isinstance(space, States):
        vectors = xp.stack([spins == code for code in range(len(space))], axis=-2).astype(float)
    else:
        vectors = xp.concatenate([spins.swapaxes(-1, -2), xp.ones((*spins.shape[:-2], 1, num_spins))], axis=-2)
    states, total = vectors.reshape(-1, *vectors.shape[-2:]), 0.0
    for table, half in _tables_and_halves(term, basis, num_spins):
        used = np.flatnonzero(table.any(1))
        fields = (states[:, used].reshape(-1, num_spins) @ half).reshape(len(states), len(used), num_spins)
        total = total + (fields * xp.einsum("ab,sbn->san", table[used], states)).sum((1, 2))
    return total.reshape(vectors.shape[:-2])  # type: ignore[attr-defined]


def _independent(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of the rows that span them all, and the coefficients of each row in those."""
    triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    sizes = abs(np.diag(triangle))
    chosen = np.sort(order[: np.count_nonzero(sizes > _ROUNDING * sizes[0])])
    return chosen, np.linalg.lstsq(rows[chosen].T, rows.T)[0].T.round(12) + 0.0


def _centre(tables: np.ndarray, space: Space) -> np.ndarray:
    """Between two states, or at the state with the least energies, or at the origin. Whole numbers then stay exact."""
    if not isinstance(space, States):
        return np.eye(_length(space))[-1]
    return np.full(2, 0.5) if len(space) == 2 else np.eye(len(space))[abs(tables).sum((0, 2)).argmin()]


def _lowering(term: Interaction, space: Space) -> Lowering | None:
    plain = isinstance(term.form.energy, Table | Multilinear)
    basis = None if plain else basis_of(term) or _entry_by_entry(space)
    if not (plain or basis):
        return None
    tables = basis.tables.array if basis else term.form.energy.entries.array[None]  # type: ignore[attr-defined]
    centre, length = _centre(tables, space), _length(space)
    if isinstance(space, States):
        away = np.eye(length) - centre[None]
        coupled = away @ tables @ away.T
        chosen, features = _independent(np.hstack([*coupled, *coupled.swapaxes(1, 2)]))
    else:
        coupled, chosen, features = tables, np.arange(length - 1), np.eye(length - 1)
    blocks, metric = coupled[:, chosen][:, :, chosen], np.ones((1, 1))
    if not blocks.any():
        return None
    if len(blocks) == 1 and np.array_equal(blocks[0], blocks[0].T):
        features, metric, blocks = features[:, None], blocks[0], np.ones((1, 1, 1))
    found = Features(Constant(features.reshape(len(features), len(blocks[0]), -1)), Constant(metric))
    if isinstance(space, States) and found.multiply_adds > _MOST_MULTIPLY_ADDS:
        return None
    own_rows = np.flatnonzero(np.equal(*term.form.sites.array.T))
    own = term.numbers[0][..., own_rows, :] if isinstance(term.form.energy, Combination) else term.each_factor(own_rows)
    has_rest = (tables @ centre).any() or (centre @ tables).any() or (own.size and (is_traced(own) or own.any()))
    return Lowering(basis, found, Constant(centre), Constant(blocks), bool(has_rest))


def lowerings_of(terms: Mapping[str, Interaction], space: Space, num_spins: int) -> Lowerings:
    """A penalty is left as it is, since its huge part would be spread over parts that cancel."""
    dense = [n for n in sorted(terms) if is_dense(terms[n], space, num_spins) and not terms[n].form.penalty]
    return tuple((name, found) for name in dense if (found := _lowering(terms[name], space)))


def lowered(term: Interaction, lowering: Lowering, space: Space, count: int) -> Lowered:
    """A term of one sample as a matrix, without its strength."""
    xp, centre, inner = namespace((term.factors, term.numbers)), lowering.centre.array, lowering.blocks.array.shape[1]
    matrix, rest = xp.zeros((count, inner, count, inner), float_dtype()), 0.0
    for (table, half), block in zip(
        _tables_and_halves(term, lowering.basis, count), lowering.blocks.array, strict=True
    ):
        own = half.diagonal() + 0
        if xp is np:
            np.fill_diagonal(half, 0)
        else:
            half = jnp.fill_diagonal(half, 0, inplace=False)
        for a, b in np.argwhere(abs(block) + abs(block.T)):
            added = block[a, b] * half + block[b, a] * half.T
            if xp is np:
                matrix[:, a, :, b] += added
            else:
                matrix = matrix.at[:, a, :, b].add(added)
        # With the other spin at the centre. Both ends of a row count the energy of two centres, so one takes it out.
        as_first, as_second = table @ centre, centre @ table
        linear = xp.outer(half.sum(1), as_first) + xp.outer(half.sum(0), as_second)
        constant = half.sum(1) * (centre @ as_first)
        if isinstance(space, States):
            rest = rest + linear - constant[:, None] + xp.outer(own, table.diagonal())
        else:
            linear = linear - xp.outer(constant, centre)
            rest = rest + linear[:, :, None] * centre[None, None] + own[:, None, None] * table[None]
    return Lowered(matrix.reshape(count * inner, count * inner), rest if lowering.has_rest else None)


def blank(lowering: Lowering, space: Space, samples: tuple[int, ...], count: int) -> Lowered:
    """A stand-in for `lowered` that costs no work, for choosing an engine.

    No two numbers are alike, so the choice suits any.
    """
    size, shape = (
        count * lowering.blocks.array.shape[1],
        (count, *[_length(space)] * (1 + (not isinstance(space, States)))),
    )
    rest = np.random.RandomState(0).normal(size=(*samples, *shape)) if lowering.has_rest else None
    return Lowered(np.broadcast_to(0.0, (*samples, size, size)), rest)


def as_terms(name: str, term: Interaction, lowering: Lowering, numbers: Lowered) -> dict[str, Interaction]:
    """The term with its matrix, and any rest."""
    found = {name: dataclasses.replace(term.with_form(dense=lowering.features), matrix=numbers.matrix)}
    if numbers.rest is None:
        return found
    discrete, name = numbers.rest.ndim - np.ndim(term.strength) == 2, part_name(name, "rest")
    count = numbers.matrix.shape[-1] // lowering.blocks.array.shape[1]
    sites = Constant(np.arange(count).repeat(1 if discrete else 2).reshape(count, -1), np.int32)
    form = Form(sites, in_traced_table if discrete else in_row_entries, isotropic=term.form.isotropic, by_row=True)
    rest = {name: Interaction(form, term.strength, None, (numbers.rest,))}
    if len(lowering.centre.array) == 2:  # as a constant and a field, which the fastest kernels take
        rest = expanded(rest, ((name, Basis(Constant(np.eye(2)), (0, 1))),))
    return found | rest
