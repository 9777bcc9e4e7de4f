"""Repeat a call in 64 bits, if its `Target` turns out to need them."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from pajax._arrays import enable_x64
from pajax.execution.staging import is_staged
from pajax.models.target import NeedsMoreBits

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def with_enough_bits(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A decorator. After a repeat the result holds NumPy arrays, since JAX would cut its own back to 32 bits."""

    @functools.wraps(function)
    def called(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except NeedsMoreBits:
            if is_staged([*arguments, *keywords.values()]):
                raise
        with enable_x64(True):
            found = function(*arguments, **keywords)
            return jax.tree.map(lambda leaf: jax.device_get(leaf) if isinstance(leaf, jax.Array) else leaf, found)

    return called
