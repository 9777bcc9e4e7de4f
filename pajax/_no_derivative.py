"""Keep derivatives out of the sampler. Its choices jump with the parameters, which JAX cannot see."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from pajax._arrays import PyTree, float_dtype, is_traced

_THROUGH_RUNS = (
    "a run has no derivative, since its resampling and its moves jump. Differentiate pajax.average for a thermal "
    "average, or pajax.log_partition for ln Z. To treat the run as a constant, give it jax.lax.stop_gradient(model)"
)


def _fail(*_: Any, reason: str) -> NoReturn:
    raise TypeError(reason)


# A tangent that raises only once it is needed, so that a run may still be an auxiliary output.
_refusal = Primitive("refused_derivative")
_refusal.def_impl(_fail)
_refusal.def_abstract_eval(lambda tangent, reason: tangent)
mlir.register_lowering(_refusal, _fail)
ad.deflinear2(_refusal, _fail)
batching.fancy_primitive_batchers[_refusal] = lambda _, values, axes, reason: (
    _refusal.bind(*values, reason=reason),
    axes[0],
)


def is_real(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def is_perturbed(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and is_real(tangent)


def one_tangent(tangents: Sequence[Any]) -> Array:
    """A number that depends on all of them."""
    return sum((t.real.sum().astype(float_dtype()) for t in tangents if is_perturbed(t)), jnp.zeros(()))


def refused(tangents: Sequence[Any], reason: str) -> Array:
    return _refusal.bind(one_tangent(tangents), reason=reason)


def closure_as_inputs(function: Callable[[], PyTree]) -> tuple[Callable[[Sequence[Any]], PyTree], list[Any]]:
    """The function as one of the arrays that it closes over, and those arrays."""
    closed, result = jax.make_jaxpr(function, return_shape=True)()

    def call(inputs: Sequence[Any]) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(result), jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, inputs))())

    return call, list(closed.consts)


def constant(inputs: Sequence[Any]) -> list[Any]:
    return [lax.stop_gradient(leaf) if is_traced(leaf) else leaf for leaf in inputs]


@jax.custom_jvp
def _depending_on(outputs: list[Array], inputs: list[Array]) -> list[Array]:
    return outputs


@_depending_on.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    tangent = refused(tangents[1], _THROUGH_RUNS)
    return _depending_on(*primals), [jnp.broadcast_to(tangent, leaf.shape).astype(leaf.dtype) for leaf in primals[0]]


def without_derivative(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, whose derivative by anything that it closes over is an error."""
    call, inputs = closure_as_inputs(function)
    leaves, structure = jax.tree.flatten(call(constant(inputs)))
    traced = [leaf for leaf in inputs if is_traced(leaf) and is_real(leaf)]
    tied = iter(_depending_on([jnp.asarray(leaf) for leaf in leaves if is_real(leaf)], traced))
    return jax.tree.unflatten(structure, [next(tied) if is_real(leaf) else jnp.asarray(leaf) for leaf in leaves])
