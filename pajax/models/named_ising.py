"""The Ising models that users ask for by name."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import is_traced
from pajax._checks import as_key, finite_array, key_words, one_of, whole_number
from pajax.geometry.graph import Graph, graph_of
from pajax.geometry.lattices import MAX_SPINS, Lattice, as_lattice
from pajax.models.observables import Observables
from pajax.models.spin_model import SpinModel, spin_model


def _on_bonds(couplings: Any, lattice: Lattice) -> Any:
    """An open lattice holds one coupling for each edge."""
    return couplings[lattice.uncut] if "open" in lattice.boundary else couplings


def _checked_field(field: Any, lattice: Lattice) -> Any:
    """One number, one for each site, or None if it is known to be 0."""
    field = finite_array("field", field)
    if field.shape not in ((), lattice.state_shape, (lattice.num_spins,)):
        raise ValueError(f"field must be one number or have shape {lattice.state_shape}, got {field.shape}")
    return field.ravel() if field.shape else field if is_traced(field) or field else None


def ferromagnet(
    shape: Sequence[int] | Lattice,
    *,
    coupling: Any = 1,
    field: Any = 0,
    update: Any = "metropolis",
    order: Any = None,
    observables: Observables | None = None,
) -> SpinModel:
    """The Ising model with one coupling, H = -J Σ s s - Σ h s.

    Args:
        shape: a `lattice`, or the sides of a periodic hypercubic one. A side of 2 has double bonds; a side of 1
            adds a constant to the energy.
        coupling: J; a negative one gives an antiferromagnet.
        field: h, one number or one for each site. `Estimates.magnetization` stays ⟨|m|⟩, and with a field
            `Estimates.observables["signed_magnetization"]` is ⟨m⟩.
        update: "metropolis", "heat_bath", or "wolff", which adds a cluster flip to each Metropolis sweep.
            Or a list of moves, as for `hamiltonian`.
            Fixed-order Metropolis is not ergodic on chains and on tiny lattices, so prefer heat bath there.
        order: as for `hamiltonian`. An antiferromagnet needs it for its magnetization, χ, Binder ratio and ξ.
        observables: `{name: f(spins)}`, where `spins` is a float array of ±1 with this shape; or `{name: Term}`.

    Example:
        >>> pajax.ferromagnet((64, 64)).num_spins
        4096
    """
    lattice, coupling = as_lattice(shape), finite_array("coupling", coupling)
    if coupling.shape:
        raise ValueError(f"coupling must be one number, got shape {coupling.shape}: spin_glass takes one for each bond")
    couplings, field = _on_bonds(coupling * np.ones(lattice.uncut.shape), lattice), _checked_field(field, lattice)
    options = {"update": update, "order": order, "observables": observables}
    return spin_model(graph_of(lattice), couplings, field, coupling=coupling, **options)


def spin_glass(
    couplings: Any,
    lattice: Sequence[int] | Lattice | None = None,
    *,
    field: Any = 0,
    update: Any = "metropolis",
    order: Any = None,
    observables: Observables | None = None,
) -> SpinModel:
    """The Edwards-Anderson spin glass, H = -Σ J s s - Σ h s.

    Couplings in {0, ±J} are the fastest. Traced couplings are as fast if their dtype is an integer, and must
    then be ±1.

    Args:
        couplings: `(d, *shape)`; `couplings[a][x]` joins site x to x + e_a.
        lattice: if it is not periodic and hypercubic. The couplings are then those of `random_couplings` for
            it, or `(E,)` in the order of its `.edges`.
        field, update, order, observables: as for `ferromagnet`.

    Example:
        >>> pajax.spin_glass(pajax.random_couplings(jax.random.key(0), (8, 8, 8))).packed
        True
    """
    couplings = finite_array("couplings", couplings)
    if lattice is None and (couplings.ndim < 2 or len(couplings) != couplings.ndim - 1 or couplings.size == 0):
        raise ValueError(
            f"couplings must have shape (d, *shape), such as (2, L, L) in two dimensions; got {couplings.shape}. "
            "For another lattice, pass it as the second argument. For several samples, pass ensemble a list of models"
        )
    lattice = as_lattice(couplings.shape[1:] if lattice is None else lattice)
    graph, whole = graph_of(lattice), lattice.uncut.shape
    if couplings.shape not in (whole, (len(graph.edges),)):
        raise ValueError(
            f"couplings must have shape {whole} or ({len(graph.edges)},) on a {lattice}; got {couplings.shape}"
        )
    if couplings.shape == whole:
        couplings = _on_bonds(couplings, lattice)
    elif "open" not in lattice.boundary:
        couplings = couplings.reshape(whole)
    field = _checked_field(field, lattice)
    return spin_model(graph, couplings, field, update=update, order=order, observables=observables)


def random_couplings(key: Array, shape: Sequence[int] | Lattice, kind: str = "bimodal") -> Array:
    """Couplings for `spin_glass`: "bimodal" gives int32 ±1, and "gaussian" standard normal floats.

    Their shape is `(bonds of a cell, *shape)`. A bond that would cross an open boundary is 0.
    """
    key, uncut = as_key(key_words(key)), as_lattice(shape).uncut
    if one_of("kind", kind, ("bimodal", "gaussian")) == "gaussian":
        return jnp.where(uncut, jax.random.normal(key, uncut.shape), 0)
    return jnp.where(uncut, 1 - 2 * (jax.random.bits(key, uncut.shape, jnp.uint32) >> 31).astype(jnp.int32), 0)


def checked_edges(edges: Any) -> np.ndarray:
    if is_traced(edges):
        raise TypeError("edges cannot be traced, because they fix the program: build them with NumPy")
    array = finite_array("edges", edges)
    array = array.reshape(0, 2) if array.size == 0 else array
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(f"edges must have shape (E, 2), got {array.shape}: give one pair of sites a row")
    for broken, rule in (
        ((array != np.round(array)) | (array < 0), "sites are whole numbers from 0"),
        (array >= MAX_SPINS, f"the limit is {MAX_SPINS} spins"),
        (array[:, :1] == array[:, 1:], "it joins a site to itself; pass a field in fields"),
    ):
        if broken.any():
            row = np.flatnonzero(broken.any(axis=1))[0]
            raise ValueError(f"edges[{row}] is ({array[row, 0]:g}, {array[row, 1]:g}): {rule}")
    return array.astype(np.int32)


def ising(
    edges: Any,
    couplings: Any,
    fields: Any = None,
    *,
    num_spins: int | None = None,
    update: Any = "metropolis",
    order: Any = None,
    observables: Observables | None = None,
) -> SpinModel:
    """Ising spins on any graph, H = -Σ J s s - Σ h s. The graph is coloured automatically.

    Args:
        edges: `(E, 2)`, sites numbered from 0. The couplings of a repeated edge add.
        couplings: `(E,)`, or one number for all edges.
        fields: `(N,)`, or one number for all sites.
        num_spins: N, needed only if the last spins are isolated and have no entry in `fields`.
        update, order, observables: as for `ferromagnet`.

    Example:
        >>> triangle = pajax.ising([(0, 1), (1, 2), (2, 0)], -1.0)
        >>> float(triangle.energy([1, 1, -1]))
        -1.0
    """
    edges = checked_edges(edges)
    couplings = finite_array("couplings", couplings)
    fields = None if fields is None else finite_array("fields", fields)
    needed = int(edges.max(initial=-1)) + 1
    if num_spins is None:
        num_spins = max(needed, len(fields)) if fields is not None and fields.ndim else needed
    num_spins = whole_number("num_spins", num_spins, max(needed, 1), MAX_SPINS)

    def one_each(name: str, values: Any, count: int, owner: str) -> Any:
        if values.shape not in ((), (count,)):
            raise ValueError(f"{name} must have shape ({count},), one for each {owner}; got {values.shape}")
        return (jnp if is_traced(values) else np).full(count, values)

    couplings = one_each("couplings", couplings, len(edges), "edge")
    fields = fields if fields is None or not fields.shape else one_each("fields", fields, num_spins, "spin")
    return spin_model(Graph(edges, num_spins), couplings, fields, update=update, order=order, observables=observables)
