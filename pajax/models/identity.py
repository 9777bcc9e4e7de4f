"""A model's tables and functions, as the `Contents` of the `Identity` that its runs record."""

import functools
import hashlib
import importlib.metadata
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from pajax._arrays import AnyArray, PyTree, float_dtype, is_traced, namespace
from pajax._threefry import threefry
from pajax._version import __version__
from pajax.models.energies import Combination, Monomial, Multilinear, Numbers, OfVectors, Table
from pajax.models.observables import flattened
from pajax.models.programs import Frozen, Program
from pajax.models.terms import Interaction
from pajax.records.identity import Contents

MOST_ENTRIES = 2**18  # every run holds a copy of an array up to this size. A larger one must be equal bit for bit
_ANY_VERSIONS = 1


@functools.cache
def _versions() -> int:
    """A hash of the versions of the libraries whose code becomes part of a traced function."""
    found = [__version__, jax.__version__]
    for name in ("numpyro", "blackjax"):
        found += [each.version for each in importlib.metadata.distributions(name=name)][:1]
    return zlib.crc32(" ".join(found).encode()) | 2


def _words(data: bytes) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(data).digest()[:16], "<u4")


def _hashed(number: int, array: AnyArray) -> AnyArray:
    """Four words that any change of an entry changes, also under `jit`."""
    array = jnp.ravel(array)
    bits = lax.bitcast_convert_type(array.astype(np.float32), np.uint32) if _is_real(array) else array.astype(np.uint32)
    place = jnp.arange(len(bits), dtype=jnp.uint32)
    words = threefry([np.uint32(number)] * 4, (bits, place, place, place))
    return jnp.stack([part.sum(dtype=jnp.uint32) for part in words])


def _is_real(array: AnyArray) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _plain(array: AnyArray) -> AnyArray:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(array)
    return jnp.stack([array.real, array.imag]) if jnp.iscomplexobj(array) else array


def _contents(
    versions: int,
    text: bytes,
    scalars: Sequence[float],
    fixed: Iterable[AnyArray],
    own: PyTree,
    whole_arrays: Iterable[np.ndarray] = (),
) -> Contents:
    """`fixed` arrays are mostly compiled in. `own` ones are leaves of the model, and may differ between its samples.

    The text already covers the `whole_arrays`, but another version of a library may write another text.
    """
    distinct = {id(array) if is_traced(array) else hashlib.sha256(array.tobytes()).digest(): array for array in fixed}
    large = {key: array for key, array in distinct.items() if array.size > MOST_ENTRIES and isinstance(key, bytes)}
    leaves = [_plain(jnp.asarray(leaf)) for leaf in jax.tree.leaves(own)]
    text += b"".join(large) + repr([array.shape for array in (*distinct.values(), *leaves)]).encode()
    listed = [_plain(array) for key, array in distinct.items() if key not in large]
    digest: AnyArray = _words(text)
    exact: list[tuple[int, AnyArray]] = [(array.size, _words(key)) for key, array in large.items()]
    exact += [(array.size, _words(array.astype(np.int64).tobytes())) for array in whole_arrays]
    for number, leaf in enumerate(leaves):
        if _is_real(leaf) and leaf.size <= MOST_ENTRIES:
            listed.append(leaf)
        else:
            digest = digest + _hashed(number, leaf)
            exact.append((leaf.size, _hashed(0, leaf)))
    with np.errstate(over="ignore"):
        listed = [part if is_traced(part) else np.asarray(part, float_dtype()) for part in (*listed, scalars)]
    lengths = np.array([part.size for part in listed[:-1]], np.int32)
    rows = jnp.array([jnp.append(np.uint32(size), words) for size, words in exact], np.uint32).reshape(-1, 5)
    return Contents(jnp.uint32(versions), jnp.asarray(digest), jnp.asarray(lengths), flattened(listed), rows)


class TermParts(NamedTuple):
    """Some terms, taken apart into what `Contents` is made of."""

    text: str
    tables: list[np.ndarray]
    programs: list[Program]
    of_tables: list[Numbers]
    of_programs: list[Numbers]

    @classmethod
    def of(cls, terms: Mapping[str, Interaction]) -> "TermParts":
        each = [(term.form.energy, term.numbers) for term in terms.values()]
        return cls(
            repr([*terms, *(energy for energy, _ in each if isinstance(energy, Monomial))]),
            [energy.entries.array for energy, _ in each if isinstance(energy, Table | Multilinear)]
            + [energy.tables for energy, _ in each if isinstance(energy, Combination)],
            [energy.program for energy, _ in each if isinstance(energy, OfVectors)],
            [numbers for energy, numbers in each if not isinstance(energy, OfVectors)],
            [numbers for energy, numbers in each if isinstance(energy, OfVectors)],
        )


def contents_of_tables(text: str, fixed: Iterable[AnyArray] = (), own: PyTree = ()) -> Contents:
    return _contents(_ANY_VERSIONS, text.encode(), (), [namespace(a).asarray(a, float) for a in fixed], own)


def contents_of_functions(
    functions: PyTree,
    programs: Sequence[Program] = (),
    own: PyTree = (),
    text: str = "",
    tables: Sequence[np.ndarray] = (),
) -> Contents:
    """The contents of frozen functions, of further programs with the arrays that they take, and of observed tables."""
    each = jax.tree.leaves(functions, lambda node: isinstance(node, Partial))
    programs = [*programs, *(function.func.program for function in each if isinstance(function.func, Frozen))]
    operations = text.encode() + b"".join(program.operations for program in programs)
    scalars = [scalar for program in programs for scalar in program.scalars]
    arrays = [*tables, *(array for program in programs for array in program.arrays)]
    whole_arrays = [array for program in programs for array in program.whole_arrays]
    return _contents(_versions(), operations, scalars, arrays, (own, functions), whole_arrays)
