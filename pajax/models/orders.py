"""The patterns that `order=` gives to the magnetization."""

from typing import Any

from pajax._arrays import AnyArray, Constant, is_traced
from pajax._checks import finite_array
from pajax.geometry.graph import Graph
from pajax.models.spaces import Space


def checked_order(order: Any, graph: Graph, space: Space) -> tuple[Constant | None, AnyArray | None]:
    """The order's patterns, `(patterns, N)` or `(patterns, N, components)`: as a constant, or else
    as a traced array.
    """
    if order is None:
        return None, None
    given, count = finite_array("order", order), graph.num_spins
    shapes, patterns = ((count,), graph.state_shape), None
    if given.shape in shapes or given.shape[1:] in shapes:
        patterns = given.reshape(-1, count)
    elif given.shape[:-1] in shapes and not space.shape:
        patterns = given.reshape(count, -1).T
    elif given.shape[-1:] == space.shape and (given.shape[:-1] in shapes or given.shape[1:-1] in shapes):
        patterns = given.reshape(-1, count, *space.shape)
    if patterns is None or not (is_traced(patterns) or patterns.any()):
        raise ValueError(
            f"order must have shape ({count},), (patterns, {count}) or ({count}, {(*space.shape, 'components')[0]}), "
            f"and not be all 0; got shape {given.shape}"
        )
    return (None, patterns * 1.0) if is_traced(patterns) else (Constant(patterns.round(12) + 0.0), None)
