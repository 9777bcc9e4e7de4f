"""The C++ engine beside the XLA one, at ragged sizes. `make sanitize` runs these under the sanitizers."""

import functools
import os
import platform

import jax
import numpy as np
import pytest

import pajax
from pajax._arrays import float_dtype, stacked
from pajax._xla import compiler_options
from pajax.engines.protocol import Sweeps
from pajax.execution import checkpoint
from pajax.methods.options import Options
from pajax.methods.samples import checked_model
from pajax.records.columns import ACCEPTED
from pajax.records.system import ISING
from tests.execution.watching import watch_single_steps
from tests.reference import assert_identical, assert_thermodynamics, finished, prepared, python

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
KAGOME, HUB = pajax.lattice((3, 4), kind="kagome"), [(0, leaf) for leaf in range(1, 300)]


def three_spins(spins, energy):
    grid = pajax.lattice((5, 7))
    terms = {"three": pajax.Term(grid.motif([(0, 0), (0, 1), (1, 0)]), energy, strength=0.3)}
    return pajax.hamiltonian(grid, spins=spins, terms=terms, order=np.cos(np.arange(35)))


# Each with its population.
MODELS = {
    "one spin": (pajax.ferromagnet((1,), field=0.5), 1),
    "more than a block": (pajax.ferromagnet((23, 25), field=0.1), 545),
    "diluted": (pajax.spin_glass(RNG.integers(-1, 2, (2, 3, 11))), 33),
    "gaussian": (pajax.spin_glass(RNG.normal(size=(3, 3, 5, 7)), update="heat_bath"), 31),
    "hub": (pajax.ising(HUB, RNG.normal(size=299), RNG.normal(size=300)), 70),
    "clusters": (pajax.ferromagnet(KAGOME, update="wolff", order=np.cos(np.arange(36))), 513),
    "potts 7": (pajax.potts((13, 17), 7, update="wolff"), 45),
    "potts 32": (pajax.potts((3, 4), 32), 45),
    "three of spin 1": (three_spins((-1, 0, 1), lambda r, s, t: r * s * t**2), 45),
    "clock 5": (three_spins(range(5), lambda r, s, t: np.cos(r + 2 * s - t)), 515),
    "20 states": (three_spins(range(20), lambda r, s, t: np.cos(r * s - t)), 45),
    "dense": (pajax.ising(np.argwhere(np.tri(70, k=-1)), RNG.normal(size=2415) / 8, 0.1), 45),
    "formula": (three_spins(pajax.unit_vectors(3), lambda r, s, t: jax.numpy.cos(r @ s) * t[0] ** 2), 67),
    "six components": (three_spins(pajax.unit_vectors(6), lambda r, s, t: (r @ s) ** 2 * t[0]), 5),
    "xy": (pajax.vector_model((5, 7), 2, update="wolff"), 17),
    "three vectors": (three_spins(pajax.unit_vectors(3), lambda r, s, t: r[0] * (s @ t) + r[2] + 1), 19),
}


def stepper(model, count):
    """From stored replicas and their parents to the children, what they measure and the overlaps of some pairs."""
    model = checked_model(model)
    overlap = model.system().values == ISING and count > 1
    options = Options(population=count, sweeps=0, structure_factor=model.graph.lattice is not None, overlap=overlap)
    settings = options.settings(stacked([model]))
    engine, everyone, some = settings.engine, np.arange(count), np.arange(32) % count

    @functools.partial(jax.jit, compiler_options=compiler_options())
    def step(stored, parents, sweeps):
        start = engine.initial(model, KEY, count) if stored is None else engine.restore(model, stored)
        replicas = engine.advance(model, KEY, start, parents, float_dtype().type(0.5), Sweeps(sweeps))
        found = dict(replicas.measured)
        if overlap:
            found["distances"] = engine.distances(replicas, some, some[::-1])
            found |= {
                f"{name} of q": each for name, each in engine.measure_overlaps(replicas, some, some[::-1]).items()
            }
        return engine.take(replicas, everyone), found

    return step, settings.system.plain


def assert_like_xla(name, monkeypatch):
    (model, count), parents = (
        MODELS[name],
        np.sort(np.random.default_rng(1).integers(MODELS[name][1], size=MODELS[name][1])),
    )
    assert pajax.engine(model) == "native"
    step, plain = stepper(model, count)
    stored, measured = step(None, parents, 3)
    np.testing.assert_allclose(measured["energy"], model.energy(plain(np.asarray(stored))), rtol=1e-5, atol=1e-4)
    first = step(None, parents, 0)[0]
    assert count == 1 or (np.asarray(stored) != first).any()

    monkeypatch.setenv("PAJAX_ENGINE", "xla")
    step = stepper(model, count)[0]
    same, expected = step(stored, np.arange(count), 0)
    np.testing.assert_array_equal(same, stored)
    for quantity in expected.keys() - {ACCEPTED}:
        np.testing.assert_allclose(measured[quantity], expected[quantity], rtol=1e-4, atol=1e-4, err_msg=quantity)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_both_engines_measure_the_same(name, monkeypatch):
    assert_like_xla(name, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hub", "xy", "clock 5", "dense"])
def test_both_engines_measure_the_same_in_x64(name, monkeypatch, x64):
    assert_like_xla(name, monkeypatch)


@pytest.mark.parametrize("name", ["more than a block", "potts 7", "xy"])
def test_children_are_copies_of_their_parents(name):
    count, step = MODELS[name][1], stepper(*MODELS[name])[0]
    stored, parents = step(None, np.arange(count), 1)[0], RNG.integers(count, size=count)
    np.testing.assert_array_equal(step(stored, parents, 0)[0], stored[parents])


@pytest.mark.parametrize("states", [2, 3, 7, 8, 100])
def test_both_engines_start_from_the_same_replicas(states, monkeypatch):
    def first_replicas():
        model, settings = prepared(pajax.potts((5, 9), states), 77)
        return jax.jit(lambda: settings.engine.take(settings.engine.initial(model, KEY, 77), np.arange(77)))()

    native = first_replicas()
    monkeypatch.setenv("PAJAX_ENGINE", "xla")
    np.testing.assert_array_equal(native, first_replicas())


@pytest.mark.parametrize("parent", [-1, 33])
def test_an_index_out_of_range_is_an_error(parent):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="an index out of range"):
        jax.block_until_ready(stepper(*MODELS["diluted"])[0](None, np.full(33, parent), 1))


@pytest.mark.parametrize(("name", "words"), [("potts 7", 3 * 7), ("20 states", 5 * 2)])
def test_codes_that_no_spin_can_have_reach_no_memory(name, words):
    stored = np.full((45, words), 2**32 - 1, np.uint32)  # as from a damaged file
    assert stepper(*MODELS[name])[0](stored, np.arange(45), 2)[0].shape == stored.shape


def test_nested_vmaps_give_each_run_its_own_model_and_key():
    def energies(couplings, key):
        model = checked_model(pajax.spin_glass(couplings))
        engine = Options(population=40, sweeps=0).settings(stacked([model])).engine
        swept = engine.advance(model, key, engine.initial(model, key, 40), np.arange(40), np.float32(1), Sweeps(2))
        return swept.measured["energy"]

    samples, keys = RNG.normal(size=(2, 2, 3, 4)).astype(np.float32), jax.random.split(KEY, 3)
    together, alone = jax.jit(jax.vmap(jax.vmap(energies, (None, 0)), (0, None)))(samples, keys), jax.jit(energies)
    np.testing.assert_array_equal(together, [[alone(sample, key) for key in keys] for sample in samples])


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), [("native", "xla"), ("xla", "native")])
def test_runs_and_checkpoints_go_on_in_the_other_engine(first, second, tmp_path, monkeypatch):
    model, betas = pajax.potts((3, 3), 3), np.linspace(0, 1, 9)
    job = {"runs": 16, "population": 500, "sweeps": 3, "keep": "all", "checkpoint": tmp_path}
    monkeypatch.setattr(checkpoint, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_SECONDS_PER_SECOND_WRITING", 0)
    monkeypatch.setenv("PAJAX_ENGINE", first)
    own = pajax.ensemble(KEY, model, betas[:4], **job | {"checkpoint": None})
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        watch_single_steps(patch, lambda state, steps: steps.number[0] < 4 or 1 / 0)
        pajax.ensemble(KEY, model, betas, **job)

    monkeypatch.setenv("PAJAX_ENGINE", second)
    resumed = pajax.ensemble(KEY, model, betas, **job)
    assert_identical(resumed, pajax.extend(own, model, betas[4:], sweeps=3))
    other = pajax.ensemble(jax.random.key(1), model, betas, **job | {"checkpoint": None})
    assert_thermodynamics(pajax.estimate(pajax.merge(resumed, other)), pajax.exact.solve(model, betas), 32)


SWEEP = """
import hashlib, os, sys
if len(sys.argv) > 1:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import numpy as np, pajax
from tests.engines.test_native import MODELS, stepper
for name in ("more than a block", "diluted", "clusters", "potts 7", "clock 5"):
    assert pajax.engine(MODELS[name][0]) == "native"
    print(hashlib.sha256(np.asarray(stepper(MODELS[name][0], 1100)[0](None, np.arange(1100), 3)[0])).hexdigest())
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64" or not hasattr(os, "sched_setaffinity"), reason="needs x86 Linux")
def test_one_thread_and_narrower_vectors_change_no_spin():
    narrow = python(SWEEP, "one core", CXX=f"{os.environ.get('CXX', 'c++')} -mno-avx512f -mno-avx2")
    assert finished(python(SWEEP)) == finished(narrow)
