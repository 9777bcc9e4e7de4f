"""Metropolis and over-relaxation for unit vectors, in slices `(slots, components + 1, lanes)`.

After its components, each spin has the number of its rotations that were accepted.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import add_all, tree_sum
from pajax._xla import take_rows, unfused
from pajax.engines.layout import Layout
from pajax.engines.steepness import steepness
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.plan import Group, Slots
from pajax.engines.xla.real_bonds import uniform_of
from pajax.models.energies import contracted
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.observables import flattened
from pajax.models.terms import Interaction, Piece

Vector = list[Array]

_ROTATION_BITS = 12


def dot(first: Vector, second: Vector) -> Array:
    return add_all([a * b for a, b in zip(first, second, strict=True)])


def _cross(first: Vector, second: Vector) -> Vector:
    return [first[i - 2] * second[i - 1] - first[i - 1] * second[i - 2] for i in range(3)]


def turn(spin: Vector, word: Array, width: Array) -> Vector:
    """The change by the Cayley rotation that the word's low bits spell. Its inverse is exactly as likely."""

    def number(first: int, bits: int) -> Array:
        odd = 2 * ((word >> first) & (2**bits - 1)).astype(jnp.int32) - (2**bits - 1)
        return odd.astype(width.dtype) * (width * 2.0**-bits)

    if len(spin) == 2:
        (x, y), tangent = spin, number(0, _ROTATION_BITS)
        factor = unfused(lambda: 2 * tangent / (1 + tangent**2))
        return [-factor * (y + tangent * x), factor * (x - tangent * y)]
    if len(spin) > 3:  # in the plane of two neighbouring components
        first, tangent = lax.rem(word & 15, np.uint32(len(spin))), number(4, _ROTATION_BITS - 4)
        x, y = (
            add_all([jnp.where(first == c, spin[(c + ahead) % len(spin)], 0) for c in range(len(spin))])
            for ahead in (0, 1)
        )
        along, across = (2 * tangent / (1 + tangent**2) * part for part in (-(y + tangent * x), x - tangent * y))
        return [
            jnp.where(first == c, along, jnp.where(first == (c - 1) % len(spin), across, 0)) for c in range(len(spin))
        ]
    axis = [number(place * _ROTATION_BITS // 3, _ROTATION_BITS // 3) for place in range(3)]
    once, factor = _cross(axis, spin), unfused(lambda: 2 / (1 + dot(axis, axis)))
    return [factor * (a + b) for a, b in zip(once, _cross(axis, once), strict=True)]


def reflected(spin: Vector, field: Vector) -> Vector:
    """About the field, at no cost in energy."""
    square = dot(field, field)
    along = unfused(lambda: 2 * dot(spin, field) / jnp.maximum(square, 1e-12))
    return [jnp.where(square > 1e-12, along * h - s, s) for s, h in zip(spin, field, strict=True)]


def normalised(spin: Vector) -> Vector:
    """A Newton step takes the rounding out of the length."""
    return [unfused(lambda part=part: part * (1.5 - 0.5 * dot(spin, spin))) for part in spin]


class _Role(NamedTuple):
    term: Interaction
    piece: Piece
    links: Slots
    weights: Array

    def each_link(self, block: Block) -> Iterator[tuple[Array, list[Callable[[int], Array]]]]:
        """Yields each link's weights, and for each of its other spins a function that gives a component."""
        rows, components = block.slices.reshape(-1, block.slices.shape[-1]), block.slices.shape[1]

        def component(table: np.ndarray, link: int, which: int) -> Array:
            return take_rows(rows, block.pick(table * components + which)[link])

        for link, weight in enumerate(block.pick(self.weights)):
            yield weight[:, None], [functools.partial(component, table, link) for table in self.links.others]

    @property
    def linear(self) -> bool:
        return self.piece.entries(self.term.form) is not None

    def stiffness(self, model: Hamiltonian) -> Array:
        size = tree_sum(jnp.abs(self.weights).ravel()) / np.count_nonzero(self.links.rows >= 0)
        return self.links.width * size * steepness(self.term, model.structure.space)


def _local_field(block: Block, roles: list[_Role], component: int) -> Array:
    parts = [
        -weight * contracted(role.piece.entries(role.term.form)[component], others)  # type: ignore[index]
        for role in roles
        for weight, others in role.each_link(block)
    ]
    return jnp.broadcast_to(add_all(parts) if parts else 0.0, block.own.shape[::2])


def _cost(block: Block, roles: list[_Role], old: Vector, new: Vector) -> Array:
    def of_role(role: _Role) -> Array:
        """All links at once, so that the user's function is compiled only twice."""
        planes, components = block.slices.reshape(-1, block.slices.shape[-1]), range(len(old))
        others = [
            [
                unfused(lambda c=c, table=table: take_rows(planes, block.pick(table * (len(old) + 1) + c)))
                for c in components
            ]
            for table in role.links.others
        ]
        weights, rows = (block.pick(table)[..., None] for table in (role.weights, role.links.rows.clip(0)))

        def energy(own: Vector) -> Array:
            spins = [[jnp.broadcast_to(part, (role.links.width, *part.shape)) for part in own], *others]
            return role.term.energies(rows, *(spins[column] for column in role.piece.arguments))

        return tree_sum(unfused(lambda: jnp.where(weights == 0, 0, weights * (energy(new) - energy(old)))), axis=0)

    return add_all(list(map(of_role, roles)))


def rotating_update(model: Hamiltonian, layout: Layout, group: Group, beta: Array, backwards: bool) -> BlockUpdate:
    """The terms that are linear in each spin give the field for over-relaxation, and Metropolis tests the rest."""
    roles = [
        _Role(model.terms[name], piece, links, links.of_rows(flattened(model.terms[name].weights())))
        for (name, piece), links in zip(layout.roles, group.links, strict=True)
        if links.width
    ]
    linear, rest = [role for role in roles if role.linear], [role for role in roles if not role.linear]
    components = range(model.components)
    # The step shrinks like the thermal spread about a saturated field.
    width = 2 / jnp.sqrt(1 + len(components) * beta * sum(role.stiffness(model) for role in roles)).astype(beta.dtype)

    def updated(block: Block) -> Array:
        # A replica's word holds its rotation and the top of its uniform. The rest of that is common to a site.
        (*spin, accepted), word = block.own_planes(), unfused(lambda: block.random()[0])
        common = unfused(lambda: block._replace(own=spin[0][:, :1], first_lane=jnp.int32(0)).random(1)[0])
        uniform = uniform_of(word ^ ((word ^ common) & np.uint32(2**_ROTATION_BITS - 1)), beta.dtype)
        # Times β, so that its square neither overflows nor vanishes, in any unit of energy.
        field = [unfused(lambda c=c: beta * _local_field(block, linear, c)) for c in components]

        def tested(old: Vector, change: Vector, gain: Array | float, uniform: Array) -> tuple[Vector, Array]:
            cost: Array | float = 0.0
            if rest:
                change = [unfused(lambda part=part: part) for part in change]
                cost = _cost(block, rest, old, [part + more for part, more in zip(old, change, strict=True)])
            moves = unfused(lambda: (uniform <= jnp.exp(gain - beta * cost)).astype(beta.dtype))
            return [unfused(lambda c=c: old[c] + moves * change[c]) for c in components], moves

        def turned(old: Vector) -> tuple[Vector, Array]:
            change = turn(old, word, width)
            return tested(old, change, dot(change, field), uniform)

        def over_relaxed(old: Vector) -> Vector:
            if not (linear and rest):
                return reflected(old, field) if linear else old
            change = [image - part for image, part in zip(reflected(old, field), old, strict=True)]
            return tested(old, change, 0.0, uniform_of(unfused(lambda: block.random(2)[0]), beta.dtype))[0]

        new, moves = turned(over_relaxed(spin) if backwards else spin)
        return jnp.stack([*normalised(new if backwards else over_relaxed(new)), accepted + moves], axis=1)

    return updated
