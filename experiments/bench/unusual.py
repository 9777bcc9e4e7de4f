"""Models that no shortcut was made for: those of `lanes.cc`, and others that the tests' generator draws."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

import pajax
from pajax import Term

_DRAWN = 30


def _table(states: int, seed: int = 0) -> Callable:
    table = np.random.default_rng(seed).normal(size=(states, states))
    return lambda s, t: (table + table.T)[s, t] / 2


def _discrete(states: int, energy: Callable, disorder: bool, shape: tuple[int, ...]) -> Any:
    grid = pajax.lattice(shape)
    factors = np.random.default_rng(0).uniform(0.5, 1.5, len(grid.edges)) if disorder else None
    return pajax.hamiltonian(grid, spins=range(states), terms={"bonds": Term(grid.edges, energy, factors=factors)})


def _alloy(shape: tuple[int, ...], fixed: bool = False) -> Any:
    grid = pajax.lattice(shape, kind="fcc")
    terms = {f"shell {n}": Term(grid.neighbours(n), _table(4, n), strength=0.3) for n in (1, 2)}
    return pajax.hamiltonian(
        grid, spins=range(4), terms=terms, composition=[grid.num_spins // 4] * 4 if fixed else None
    )


def _easy_axis(s: Any) -> Any:
    return -0.1 * s[2] ** 2


def _magnet(kind: str, shells: int, bond: Callable, shape: tuple[int, ...], own: Callable | None = _easy_axis) -> Any:
    grid = pajax.lattice(shape, kind=kind)
    terms = {f"shell {n}": Term(grid.neighbours(n), bond, strength=1 / n**2) for n in range(1, shells + 1)}
    if own:
        terms["anisotropy"] = Term(np.arange(grid.num_spins)[:, None], own)
    return pajax.hamiltonian(grid, spins=pajax.unit_vectors(3), terms=terms)


MODELS: dict[str, Callable[[tuple[int, ...]], Any]] = {
    "clock 5": lambda shape: _discrete(5, lambda s, t: -np.cos(2 * np.pi * (s - t) / 5), False, shape),
    "random potts": lambda shape: _discrete(8, lambda s, t: -1 * (s == t), True, shape),
    "table 8": lambda shape: _discrete(8, _table(8), True, shape),
    "table 20": lambda shape: _discrete(20, _table(20), True, shape),
    "whole table": lambda shape: _discrete(8, lambda s, t: (s * t) % 7 - 20 * (s == t), False, shape),
    "alloy": _alloy,
    "swaps": lambda shape: _alloy(shape, True),
    "easy axis": lambda shape: _magnet("hypercubic", 1, lambda s, t: -s @ t, shape),
    "five shells": lambda shape: _magnet("bcc", 5, lambda s, t: -s @ t, shape),
    "biquadratic": lambda shape: _magnet("hypercubic", 1, lambda s, t: -((s @ t) ** 2), shape),
    "cubic": lambda shape: _magnet("hypercubic", 1, lambda s, t: -s @ t, shape, lambda s: 0.2 * (s**4).sum()),
    "nematic": lambda shape: _magnet("hypercubic", 1, lambda s, t: 0.5 - 1.5 * (s @ t) ** 2, shape, None),
}


def drawn_models(shape: tuple[int, ...] = (32, 32)) -> list[Any]:
    """Each drawn term goes on all sites, bonds or corners of a lattice, with its factors and parameters repeated."""
    from tests.generated import drawing

    grid, found = pajax.lattice(shape), list[Any]()
    rows = [np.arange(grid.num_spins)[:, None], grid.edges, grid.motif([(0, 0), (1, 0), (0, 1)])]

    def spread(term: Any) -> Any:
        own = rows[len(term.rows[0]) - 1]
        repeated = {name: getattr(term, name) for name in ("factors", "parameters")}
        repeated = {name: each and (each * len(own))[: len(own)] for name, each in repeated.items()}
        return dataclasses.replace(term, rows=tuple(map(tuple, own)), **repeated)

    def keep(drawn: Any) -> None:
        found.append(dataclasses.replace(drawn, sites=grid.num_spins, terms=tuple(map(spread, drawn.terms))))

    drawing.for_examples(_DRAWN, "cliffs", drawing.hamiltonians(), keep)
    return found
