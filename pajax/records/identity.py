"""What tells one model from another. Every run records the `Identity` of its model, and `same_model` compares two."""

from typing import NamedTuple

import jax
import numpy as np

from pajax._arrays import AnyArray
from pajax.records.sameness import same_entries

# By how much two CPUs may differ in one random number, for floats of 4 and of 8 bytes.
_ENTRY_ROUNDING = {4: 4e-6, 8: 1e-11}
_PARAMETER_ROUNDING = 1e-5  # some parameters are sums of many numbers


class Contents(NamedTuple):
    """A model's tables or its traced functions. Real numbers stand apart, since two CPUs may round them differently."""

    versions: AnyArray  # uint32: a hash of the libraries' versions, since others may trace otherwise; 0 if unknown
    digest: AnyArray  # (4,) uint32: a hash of all that must be exactly the same
    lengths: AnyArray  # of the arrays with which `numbers` begins; single numbers follow
    numbers: AnyArray
    exact: AnyArray  # (arrays, 5) uint32: the size and the hash of each array that is too large to list, or not real


class Identity(NamedTuple):
    """All that tells a model from others with the same `System`."""

    parameters: dict[str, AnyArray]  # such as the couplings, which differ between disorder samples
    tables: Contents
    functions: Contents


CONTENTS = Identity._fields[1:]


def unknown_contents(shape: tuple[int, ...], dtype: AnyArray) -> Contents:
    """The contents of runs of this shape that did not record any. They count as equal to all others."""
    parts = (((), np.uint32), ((4,), np.uint32), ((0,), np.int32), ((0,), dtype), ((0, 5), np.uint32))
    return Contents(*(np.zeros((*shape, *own), kind) for own, kind in parts))


def _real_arrays(contents: Contents) -> list[np.ndarray]:
    """The arrays of one run's contents, with its single numbers last."""
    return np.split(contents.numbers, contents.lengths[contents.lengths > 0].cumsum())


def _share_their_arrays(first: Contents, second: Contents, tolerance: float) -> bool:
    """Whether two functions that were traced differently close over the same data.

    Each may have arrays that the other lacks, in any order. But if both have an array of some size that has no match,
    the data have changed.
    """

    def sizes_without_a_match(ours: Contents, theirs: Contents) -> set[tuple[str, int]]:
        others, digests = _real_arrays(theirs)[:-1], theirs.exact.tolist()
        return {("exact", row[0]) for row in ours.exact.tolist() if row[0] and row not in digests} | {
            ("real", len(array))
            for array in _real_arrays(ours)[:-1]
            if not any(len(other) == len(array) and same_entries(array, other, tolerance) for other in others)
        }

    return sizes_without_a_match(first, second).isdisjoint(sizes_without_a_match(second, first))


def _same_contents(first: Contents, second: Contents) -> bool:
    """Whether two runs' functions agree.

    Their leading axes may be any that broadcast, and a merge may have padded either.
    """
    first, second = jax.tree.map(np.asarray, (first, second))
    known, same_digest = (first.versions > 0) & (second.versions > 0), (first.digest == second.digest).all(-1)
    if (known & (first.versions == second.versions) & ~same_digest).any():
        return False
    shared = min(first.numbers.shape[-1], second.numbers.shape[-1])
    equal = same_digest & (first.numbers[..., :shared] == second.numbers[..., :shared]).all(-1)
    tolerance = _ENTRY_ROUNDING[min(first.numbers.itemsize, second.numbers.itemsize)]

    def of_run(contents: Contents, run: tuple) -> Contents:
        axes = contents.versions.ndim
        return Contents(*(np.broadcast_to(part, (*known.shape, *part.shape[axes:]))[run] for part in contents))

    def same_numbers(ours: Contents, theirs: Contents) -> bool:
        *arrays, (one, other) = zip(
            *(_real_arrays(each._replace(numbers=each.numbers[:shared])) for each in (ours, theirs)), strict=True
        )
        return all(same_entries(a, b, tolerance) for a, b in arrays) and same_entries(one, other, tolerance, False)

    for run in map(tuple, np.argwhere(known & ~equal)):
        ours, theirs = of_run(first, run), of_run(second, run)
        if not (same_numbers(ours, theirs) if same_digest[run] else _share_their_arrays(ours, theirs, tolerance)):
            return False
    return True


def same_apart_from_functions(first: Identity, second: Identity) -> bool:
    def same_parameter(name: str) -> bool:
        ours, theirs = first.parameters[name], second.parameters[name]
        return np.shape(ours)[-1:] == np.shape(theirs)[-1:] and same_entries(ours, theirs, _PARAMETER_ROUNDING)

    same_names = first.parameters.keys() == second.parameters.keys()
    return same_names and all(map(same_parameter, first.parameters)) and _same_contents(first.tables, second.tables)


def same_model(first: Identity, second: Identity) -> bool:
    """Whether two models agree, up to another CPU's rounding.

    For runs of another release, `io/probes.py` adds a test.
    """
    return same_apart_from_functions(first, second) and _same_contents(first.functions, second.functions)
