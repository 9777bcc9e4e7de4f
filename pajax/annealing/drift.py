"""The drift: what a step's sweeps add to each block's log-weights and magnetization. In equilibrium its mean is 0."""

import jax.numpy as jnp
from jax import Array

from pajax._xla import take_rows, total
from pajax.annealing import genealogy, in_cpp
from pajax.annealing.settings import Settings
from pajax.annealing.state import Descent, State, Step
from pajax.annealing.weighing import population_of
from pajax.models.protocol import Model
from pajax.records.paths import Costs


@in_cpp.where_possible(in_cpp.drift)
def drift(settings: Settings, descent: Descent, factor: Array, stays: Array, both: dict[str, list[Array]]) -> Array:
    """The drift as `(blocks, 2)`. `both` has the costs, and any magnetization and energy, before and after the step.

    `factor` is that of the step's `Costs`, and `stays` says whether the step only dwells where the last one ended.
    """
    size, alive = descent.family_ends[-1], genealogy.living(descent.family_ends, settings.slots)

    def change(name: str) -> Array:
        before, after = both.get(name, [jnp.zeros_like(both["costs"][0])] * 2)
        return jnp.where(alive, after - take_rows(before, descent.parents), 0)

    gain = jnp.where(factor > 0, -factor * change("costs"), 0)
    if "energy" in both:
        # A step that only dwells has no weights, so the energy stands in, on the scale of a usual step's.
        work = change("energy") / abs(change("energy")).max()  # whose square neither overflows nor vanishes
        spread = jnp.sqrt(total(work**2) / size)
        gain = jnp.where(stays & (spread > 0), -work / (2 * spread), gain)
    changes = jnp.stack([gain, change("magnetization")], axis=1)
    sums = genealogy.sum_in_blocks(changes, genealogy.block_ends(descent.family_ends, settings.blocks))
    return jnp.where(descent.taken, sums, 0)


def drift_of_step(
    model: Model, settings: Settings, entry: Step, costs: Costs, descent: Descent, start: State, end: State
) -> Array:
    before, after = (population_of(model, state, settings) for state in (start, end))
    names = ("magnetization", "energy") if settings.dwells else ("magnetization",)
    both = {name: [before.measured[name], after.measured[name]] for name in names if name in after.measured}
    both["costs"] = [costs.values, settings.system.path.costs(after, start.point, entry.point).values]
    stays = start.point.same_ensemble(entry.point) & (entry.dwell > 1)
    return drift(settings, descent, costs.factor, stays, both)
