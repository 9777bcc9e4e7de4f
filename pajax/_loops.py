"""Loops that suit the device. An accelerator waits for the host in each pass of a loop of unknown length."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, PyTree, ceil_div, is_traced

_MOST_WASTE = 0.2  # of the work, in passes that only fill up a stride
_SMALL_RECORD = 4096  # numbers

Pass = Callable[[Array, Array | bool, PyTree], PyTree]  # of its number, whether it is active, and the carry


class Stride(NamedTuple):
    """A number of passes that are compiled as one loop of known length. Passes beyond the count do nothing."""

    size: int
    covers: bool  # whether no count is larger


def stride_for(counts: AnyArray, weights: AnyArray = 1, overhead: float = 0) -> Stride | None:
    """The longest that wastes little, if each count is run `weights` times, and costs `overhead` passes more."""
    if is_traced((counts, weights)) or not np.size(counts):
        return None
    counts, most = np.asarray(counts, np.int64), int(np.max(counts))
    allowed = (1 + _MOST_WASTE) * np.sum(weights * (counts + float(overhead)))
    for size in (most, *(2**power for power in range(most.bit_length() - 1, 0, -1))):
        padded = size * (np.ones_like(counts) if size == most else ceil_div(counts, size))
        if np.sum(weights * (padded + float(overhead))) <= allowed:
            return Stride(size, size == most)
    return None


def repeat(count: AnyArray, stride: Stride | None, one_pass: Pass, carry: PyTree) -> PyTree:
    """A pass must change nothing unless it is active."""
    if stride is None:
        return lax.fori_loop(np.int32(0), jnp.int32(count), lambda number, now: one_pass(number, True, now), carry)

    def one_stride(number: AnyArray, carry: PyTree) -> PyTree:
        first = number * stride.size
        return lax.fori_loop(
            np.int32(0), np.int32(stride.size), lambda i, now: one_pass(first + i, first + i < count, now), carry
        )

    if stride.covers:
        return one_stride(0, carry)
    return lax.fori_loop(np.int32(0), (jnp.int32(count) + (stride.size - 1)) // stride.size, one_stride, carry)


def if_active(active: Array | bool, new: PyTree, old: PyTree) -> PyTree:
    return new if active is True else jax.tree.map(functools.partial(jnp.where, active), new, old)


def traced_once(function: Callable) -> Any:
    """A call after `.eval_shape` with arguments of the same shapes does not run its Python again."""
    return jax.jit(lambda *arguments: function(*arguments), inline=True)


def scan_first(count: Array, body: Callable, carry: PyTree, entries: PyTree) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the first entries alone, so that one program serves any count. They are recorded on axis 1."""
    body, length = traced_once(body), len(jax.tree.leaves(entries)[0])

    def entry(number: AnyArray) -> PyTree:
        return jax.tree.map(
            lambda leaf: lax.dynamic_index_in_dim(leaf, number, keepdims=False, allow_negative_indices=False), entries
        )

    def one_entry(number: Array, now: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        carry, new = body(now[0], entry(number))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=number, axis=1, allow_negative_indices=False)
        return carry, jax.tree.map(put, now[1], new)

    forms = body.eval_shape(carry, entry(np.int32(0)))[1]
    blank = jax.tree.map(lambda form: jnp.zeros((len(form), length, *form.shape[1:]), form.dtype), forms)
    return lax.fori_loop(np.int32(0), count, one_entry, (carry, blank))


def scan_into_one_array(body: Callable, carry: PyTree, entries: PyTree) -> tuple[PyTree, PyTree]:
    """`lax.scan`, which takes a kernel for each array that it records. Here the small ones share two."""
    forms: list[PyTree] = []

    def group_of(number: int, leaf: AnyArray) -> tuple[int, str]:
        if leaf.size > _SMALL_RECORD:
            return number, str(leaf.dtype)
        return -1, "int32" if leaf.dtype.itemsize < 4 and leaf.dtype.kind in "biu" else str(leaf.dtype)

    def with_joined_records(carry: PyTree, entry: PyTree) -> tuple[PyTree, PyTree]:
        carry, records = body(carry, entry)
        forms.append(jax.eval_shape(lambda: records))
        groups: dict[tuple[int, str], list[Array]] = {}
        for number, leaf in enumerate(map(jnp.asarray, jax.tree.leaves(records))):
            groups.setdefault(group := group_of(number, leaf), []).append(leaf.ravel().astype(group[1]))
        return carry, {group: jnp.concatenate(parts) for group, parts in groups.items()}

    carry, joined = lax.scan(with_joined_records, carry, entries)
    leaves, structure = jax.tree.flatten(forms[-1])
    for number, form in enumerate(leaves):
        own, joined[group] = jnp.split(joined[group := group_of(number, form)], [form.size], axis=1)
        leaves[number] = own.reshape(len(own), *form.shape).astype(form.dtype)
    return carry, jax.tree.unflatten(structure, leaves)
