"""The C++ twins of the step against the plain JAX that defines them. `make sanitize` runs these too."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax._arrays import enable_x64, float_dtype, stacked
from pajax._threefry import random_words
from pajax.annealing import diagnostics, drift, dwelling, measuring, recording, weighing
from pajax.annealing.state import State
from pajax.methods.options import Options
from pajax.records.paths import Costs
from pajax.records.status import Status
from tests.reference import assert_identical, compiled_programs

KEY, DRAWS = jax.random.key(0), 60
TARGET = pajax.Target.from_energy(
    sample=jax.random.normal,
    energy=abs,
    move=lambda key, x, beta: x,
    observables={"magnetization": abs, "array": lambda x: jnp.full((2, 3), x)},
)
JOBS = {
    "plain": {"population": 300},
    "padded": {"population": 37, "resampling": "nearest_integer", "moments": 6, "energy_bins": 5},
    "one replica": {"population": 1, "energy_bins": 0},
}


@pytest.fixture(params=[*JOBS, pytest.param("plain in 64 bits", marks=pytest.mark.slow)])
def settings(request):
    with enable_x64("64" in request.param):
        found = Options(sweeps=0, **JOBS.get(request.param, JOBS["plain"])).settings(stacked([TARGET]))
        assert found.in_cpp
        yield found


def both(function, settings, *arguments):
    """In C++ and in JAX, for each draw along axis 0."""
    each = (settings, dataclasses.replace(settings, in_cpp=False))
    return [jax.device_get(jax.jit(jax.vmap(functools.partial(function, one)))(*arguments)) for one in each]


def assert_alike(ours, theirs):
    """Up to the rounding of sums of a few hundred numbers of the size 1."""
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    rounding = 1000 * np.finfo(float_dtype()).eps
    for (place, first), second in zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(first, second, rounding, rounding, err_msg=jax.tree_util.keystr(place), strict=True)


def drawn_families(generator, settings):
    sizes = generator.integers(max(1, 2 * settings.population - settings.slots), settings.slots + 1, DRAWS)
    shares = [generator.dirichlet(np.full(settings.population, evenness)) for evenness in np.geomspace(0.01, 9, DRAWS)]
    return generator.multinomial(sizes, shares).cumsum(1).astype(np.int32)


def drawn_values(generator, settings, *shape):
    """Real numbers, whole ones, all alike, and on large and small scales. Dead slots hold numbers like the others."""
    values = generator.normal(size=(DRAWS, settings.slots, *shape))
    values[0::5], values[1::5], values[2::10] = np.round(4 * values[0::5]), 1e6 * values[1::5], 0.3
    values[3::10] *= 1e-6
    return values.astype(float_dtype())


def test_weights_copies_and_families(settings):
    generator = np.random.default_rng(0)
    ends, costs = drawn_families(generator, settings), drawn_values(generator, settings)
    factors = generator.exponential(size=DRAWS).astype(float_dtype()) * (np.arange(DRAWS) % 7 > 0)
    costs[4], costs[8, 0], costs[9, 0], costs[14, ::2], costs[15, 1::2] = np.inf, np.nan, -np.inf, np.inf, np.inf
    ours, weights = both(weighing.weigh, settings, Costs(factors, costs), ends)
    assert_alike(ours, weights)
    assert weights.status[[4, 8, 9, 14]].tolist() == [Status.NO_WEIGHT, Status.NAN_WEIGHT, Status.NAN_WEIGHT, 0]

    ours, copy_ends = both(weighing.draw_copies, settings, jax.random.split(KEY, DRAWS), weights.expected)
    # The two spread the rounding of the total differently, which can move the end of a replica's copies by one.
    sound = weights.status == 0
    assert abs(ours - copy_ends)[sound].max() <= 1 and (ours != copy_ends)[sound].mean() < 1e-3

    copy_ends = copy_ends.copy()
    copy_ends[20], copy_ends[21, -1] = 0, settings.slots + 1
    status, idle = (np.arange(DRAWS) % 9 == 7).astype(np.int8) * int(Status.BAD_MODEL), np.arange(DRAWS) % 11 == 5
    state = State(None, None, None, ends, weights.gains[::-1], None, status)
    ours, descent = both(weighing.descend, settings, state, idle, weights, copy_ends)
    assert_alike(ours, descent)
    assert descent.records["status"][[20, 21]].tolist() == [Status.EXTINCT, Status.OVER_CAPACITY]

    pairs = {name: list(generator.normal(size=(2, *costs.shape))) for name in ("costs", "magnetization", "energy")}
    assert_alike(*both(drift.drift, settings, descent, factors, np.arange(DRAWS) % 2 == 0, pairs))


def test_summaries_and_their_sums_over_visits(settings):
    generator, keys = np.random.default_rng(1), jax.random.split(KEY, DRAWS)
    ends, dwell = drawn_families(generator, settings), np.full(DRAWS, 3, np.int32)

    def in_units(summary):
        """Where all replicas agree, the last bit of a mean must not matter."""
        moments, histogram = summary
        return moments._replace(centre=moments.centre / moments.scale, scale=np.log(moments.scale)), histogram

    total = None
    for number in range(3):
        columns = settings.system.columns.items()
        observables = {name: drawn_values(generator, settings, *shape) for name, (_, shape) in columns}
        ours, new = both(measuring.summarise, settings, keys, observables, ends)
        assert_alike(in_units(ours), in_units(new))
        total = total or jax.tree.map(np.zeros_like, new)
        ours, total = both(dwelling.with_visit, settings, total, new, np.full(DRAWS, number, np.int32), dwell)
        assert_alike(in_units(ours), in_units(total))
    assert_identical(*both(recording.lowest_replica, settings, observables["energy"], ends))
    assert_alike(*both(diagnostics.mean_of_living, settings, generator.normal(size=(DRAWS, settings.slots)), ends))


def test_random_words_are_the_same(monkeypatch):
    def words():
        def of_key(key):
            return [random_words(key, *shape, stream=stream) for shape, stream in (((), 0), ((3, 7), 2**31 - 1))]

        streams = jax.vmap(lambda stream: random_words(KEY, 9, stream=stream))
        return jax.jit(lambda keys: (jax.vmap(of_key)(keys), streams(jnp.arange(4))))(jax.random.split(KEY, 5))

    ours = words()
    monkeypatch.setenv("PAJAX_ENGINE", "xla")
    assert_identical(ours, words())


def test_families_that_are_out_of_order_are_refused_and_not_followed():
    settings = Options(population=4, sweeps=0).settings(stacked([TARGET]))
    for ends in ([1, 2, 3, 9], [3, 2, 3, 4], [-1, 2, 3, 4]):
        with pytest.raises(Exception, match="out of order"):
            jax.block_until_ready(weighing.weigh(settings, Costs(np.float32(1), jnp.zeros(4)), jnp.array(ends)))


def test_other_schedules_and_dwells_compile_nothing_more():
    model, betas = pajax.potts((5, 6), 3), np.linspace(0, 1, 4)
    with compiled_programs() as names:
        pajax.anneal(KEY, model, betas, population=70, sweeps=1)
        pajax.anneal(KEY, model, betas[:3], population=70, sweeps=4, dwell=3)
    assert sorted(name for name in names if name in ("jit(begin)", "jit(_advance)")) == ["jit(_advance)", "jit(begin)"]
