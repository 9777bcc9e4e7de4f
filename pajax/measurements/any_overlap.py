"""The overlap of any spins: the matrix Q = Σ s ⊗ s' / N, whose squared entries add up to q².

It is the same on the host and on a device. Ising spins with no empty sites have a faster way, in overlaps.py.
"""

import math

import numpy as np

from pajax._arrays import AnyArray, namespace
from pajax.measurements.correlation import Correlation
from pajax.models.spaces import States
from pajax.records.columns import CORRELATION, LINK, POWERS
from pajax.records.system import System

Q = "q"  # with its sign if the spins are numbers
_OUTWARDS = 0.01  # of a bin


def _vectors_of_codes(system: System) -> np.ndarray:
    """Labels are the corners of a simplex, with the length 1."""
    assert system.values is not None
    values = system.values.array
    if not system.labels:
        return values.reshape(len(values), -1).astype(float)
    return np.linalg.svd(np.eye(len(values)) - 1 / len(values))[0][:, :-1] / math.sqrt(1 - 1 / len(values))


def largest_overlap(system: System) -> float:
    return float((_vectors_of_codes(system) ** 2).sum(1).max().round(12)) if system.values else 1.0


def has_a_sign(system: System) -> bool:
    return system.values is not None and _vectors_of_codes(system).shape[1] == 1


def bins_of(q: AnyArray, system: System) -> AnyArray:
    """The nearest of N + 1 values between minus and plus the largest overlap."""
    # With empty sites q can lie half way between two. It then goes outwards, so that no bin is favoured.
    return (
        ((q / largest_overlap(system) + 1) * (system.size / 2) + _OUTWARDS * namespace(q).sign(q))
        .round()
        .clip(0, system.size)
        .astype(np.int32)
    )


def _as_vectors(states: AnyArray, system: System, occupied: AnyArray) -> AnyArray:
    vectors = states.reshape(len(states), system.size, -1)
    if system.values is not None:
        space = States(system.values)
        codes = space.nearest(states.reshape(len(states), system.size, *space.shape))
        vectors = namespace(states).asarray(_vectors_of_codes(system), states.dtype)[codes]
    return vectors * occupied[None, :, None] if system.diluted else vectors


def of_pairs(system: System, occupied: AnyArray, first: AnyArray, second: AnyArray) -> dict[str, AnyArray]:
    """The overlaps of pairs of unpacked states, which are listed along axis 0."""
    assert system.graph is not None
    xp, (ours, theirs) = (
        namespace((first, second)),
        (_as_vectors(states, system, occupied) for states in (first, second)),
    )

    def matrix(weights: np.ndarray) -> AnyArray:
        return (ours * xp.asarray(weights, ours.dtype)[None, :, None]).swapaxes(1, 2) @ theirs

    uniform, edges = matrix(np.full(system.size, 1 / system.size)), system.graph.edges
    square = (uniform**2).sum((1, 2))
    links: AnyArray = math.prod((each[:, edges[:, 0]] * each[:, edges[:, 1]]).sum(2) for each in (ours, theirs))
    found = dict(zip(POWERS, (square**0.5, square, square**2), strict=True))
    found |= {Q: uniform[:, 0, 0] if has_a_sign(system) else square**0.5, LINK: links.sum(1) / (len(edges) or np.nan)}
    if system.structure_factor:
        phases = (2 * np.pi * system.lattice.in_cells / np.array(system.lattice.shape)[None]).T
        waves = [(matrix(np.cos(phase)) ** 2 + matrix(np.sin(phase)) ** 2).sum((1, 2)) for phase in phases]
        found["structure_factor"] = xp.stack(waves, axis=1) / system.size
    return found


def correlation_of_pairs(system: System, occupied: AnyArray, first: AnyArray, second: AnyArray) -> dict[str, AnyArray]:
    ours, theirs = (_as_vectors(states, system, occupied) for states in (first, second))
    products = (ours[..., None] * theirs[..., None, :]).reshape(*ours.shape[:2], -1)
    return {CORRELATION: Correlation().values(products, system.lattice)}
