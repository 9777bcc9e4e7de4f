"""The tables of a term that the C++ interprets, and the trial that it must pass first."""

import functools

import jax
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, Constant, float_dtype, is_traced
from pajax.engines.links import Links, side_by_side
from pajax.engines.native.formulas import Translation, formula
from pajax.engines.native.rows import Tables, call_handler, link_tables, row_tables
from pajax.engines.steepness import steepness
from pajax.models.energies import Numbers
from pajax.models.spaces import Space
from pajax.models.terms import Form, Interaction

_TRIED_ROWS, _TRIED_STATES = 64, 64
_TOLERANCE = 1e-3


def formula_of(term: Interaction, space: Space) -> Translation:
    """The formula of a term, which may have any number of samples. Raises `Unavailable`."""
    axes, last = np.ndim(term.strength), len(term.numbers) - term.form.by_row
    shapes = [
        np.shape(each)[axes:] if n < last else (1, *each.shape[axes + 1 :]) for n, each in enumerate(term.numbers)
    ]
    dtypes = (jax.dtypes.canonicalize_dtype(each.dtype) for each in term.numbers)
    return formula(_one_row(term.form), space.shape[0], tuple(map(jax.ShapeDtypeStruct, shapes, dtypes)), float_dtype())


def _one_row(form: Form) -> Form:
    return Form(Constant(np.arange(form.width)[None], np.int32), form.energy, by_row=form.by_row)


def formula_tables(term: Interaction, space: Space, sites: int, swept: bool) -> Tables:
    """A `Formula` of cpp/formulas.h, for one sample."""
    weights = (term.strength if swept else 1.0) * (1.0 if term.factors is None else term.factors)
    found = formula_of(term, space).tables(term.form, term.numbers) | row_tables(term.form, weights, sites, swept)
    return found | {"steepness": steepness(term, space)} if swept else found


@functools.partial(jax.jit, static_argnums=(0, 1))
def _both_energies(form: Form, space: Space, closed: Numbers, own: Numbers, states: AnyArray) -> tuple[Array, Array]:
    """Energies `(rows, states)` from the C++ and from JAX. Each row is a model of its own, which is only measured."""

    def of_row(own: Numbers, states: AnyArray) -> tuple[Array, Array]:
        term = Interaction(form, numbers=(*closed, *(each[None] for each in own)))
        tables: Tables = {"sites": form.width, "components": space.shape[0], "sweeps": 0, "beta": 0.0}
        tables |= {
            "seeds": np.zeros((_TRIED_STATES // 4, 4), np.uint32),
            "shared": np.zeros(2, np.uint32),
            "backwards": False,
            "couplings": np.zeros(0),
            "links": link_tables(Links.of_each(side_by_side([]), states[0].size)),
            "measured": [formula_tables(term, space, form.width, False) | {"result": 0}],
            "acceptance": {"shares": np.zeros(form.width), "result": 1},
        }
        found = call_handler("vectors", states, np.arange(_TRIED_STATES), tables, 2)[1]
        return found[0], term.of_single_rows(space, states)

    return jax.vmap(of_row)(own, states)


def agrees_with_jax(term: Interaction, space: Space) -> bool:
    """Whether the C++ gives JAX's energies for random spins. Made-up numbers stand in for those that are traced."""
    generator, first = np.random.RandomState(0), (0,) * np.ndim(term.strength)

    def known(each: AnyArray) -> np.ndarray:
        values = generator.uniform(0.5, 2.5, each.shape[len(first) :]) if is_traced(each) else np.asarray(each)[first]
        return np.asarray(values, jax.dtypes.canonicalize_dtype(each.dtype))

    closed = list(map(known, term.numbers))
    distinct = [np.unique(closed.pop(), axis=0)] if term.form.by_row else []
    own = tuple(rows[np.linspace(0, len(rows) - 1, _TRIED_ROWS).round().astype(int)] for rows in distinct)
    states = space.fixed_states((_TRIED_ROWS, _TRIED_STATES, term.form.width)).astype(float_dtype())
    with jax.core.eval_context():
        ours, theirs = map(np.asarray, _both_energies(_one_row(term.form), space, tuple(closed), own, states))
    ours, theirs = ours[np.isfinite(theirs)], theirs[np.isfinite(theirs)]
    # The usual size of those that are not 0. A hard wall is not usual, even if most random spins run into it.
    usual = np.quantile(abs(theirs[theirs != 0]), 0.1) if theirs.any() else 0
    # One may lie so near a jump or a pole that rounding decides.
    return int(np.sum(~(abs(ours - theirs) <= _TOLERANCE * (abs(theirs) + usual)))) <= 1
