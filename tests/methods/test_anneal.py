import dataclasses
import functools
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax.annealing import settings
from pajax.execution import budget
from pajax.methods.options import Options
from pajax.methods.samples import as_samples, checked_model
from tests.reference import assert_identical, assert_thermodynamics, finished, lattice_energies, python

KEY = jax.random.key(0)
BETAS = np.linspace(0, 0.8, 9)
COUPLINGS = np.asarray(pajax.random_couplings(jax.random.key(1), (3, 5)))
MODEL = pajax.spin_glass(COUPLINGS)
OPTIONS = {"population": 200, "sweeps": 3}
anneal = functools.partial(pajax.anneal, **OPTIONS)


def assert_same_run(first, second):
    """The same replicas; the recorded sums may be rounded differently."""
    for name in ("population_size", "families", "largest_family", "best_state", "best_energy"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    np.testing.assert_allclose(first.log_q, second.log_q, rtol=1e-5)


def test_what_a_run_records():
    run = anneal(KEY, MODEL, BETAS)
    assert run.shape == () and run.ok
    assert run.log_q[0] == 0 and run.rho_t[0] == 1 and run.families[0] == 200
    assert (run.population_size == 200).all() and (np.diff(run.families) <= 0).all()
    assert run.best_state.shape == (3, 5)
    assert run.best_energy == lattice_energies(COUPLINGS, np.asarray(run.best_state)[None])[0]
    assert run.best_energy == round(15 * pajax.exact.solve(MODEL, 30.0).energy)


def test_keys_and_schedules_of_every_kind():
    run = anneal(KEY, MODEL, BETAS)
    assert_identical(run, anneal(jax.random.PRNGKey(0), pajax.spin_glass(COUPLINGS.tolist()), BETAS.tolist()))
    assert_identical(run, anneal(np.asarray(jax.random.PRNGKey(0)), MODEL, jnp.asarray(BETAS), population=2e2))
    rbg = [anneal(jax.random.key(seed, impl="rbg"), MODEL, BETAS).log_q[1] for seed in range(3)]
    assert len(set(map(float, rbg))) == 3


def test_jit_and_vmap_give_the_same_runs():
    keys, schedules = jax.random.split(KEY, 3), np.outer([1, 0.5, 2], BETAS)
    couplings = np.stack([COUPLINGS, -COUPLINGS, np.ones_like(COUPLINGS)])

    def run(key, couplings, betas):
        model = pajax.spin_glass(couplings)
        assert model.packed
        return anneal(key, model, betas)

    mapped = jax.jit(jax.vmap(run))(keys, couplings, schedules)
    for index in range(3):
        assert_same_run(mapped[index], run(keys[index], couplings[index], schedules[index]))
    assert "scan" in str(jax.make_jaxpr(lambda: anneal(KEY, MODEL, BETAS))())
    with pytest.raises(ValueError, match="different betas"):
        pajax.estimate(mapped)


@pytest.mark.slow
def test_failures_leave_jit_as_a_status():
    def run(couplings, betas):
        return anneal(KEY, pajax.spin_glass(couplings), betas)

    couplings = np.stack([COUPLINGS, 2 * COUPLINGS, COUPLINGS, COUPLINGS])
    runs = jax.vmap(run)(couplings, np.stack([BETAS, BETAS, BETAS[::-1], BETAS + 0.1]))
    assert runs.ok.tolist() == [True, False, False, False]
    assert np.isnan(runs.log_q[1:]).all()
    for index, cause in ((1, "not all ±1"), (2, "increasing order"), (3, "start at 0")):
        with pytest.raises(pajax.AnnealError, match=cause):
            pajax.estimate(runs[index])
    assert np.isnan(jax.jit(pajax.estimate)(runs[:2]).log_z.value).all()


def test_new_keys_betas_and_couplings_do_not_compile(caplog):
    anneal(KEY, MODEL, BETAS)
    other = jax.random.key(5)
    with jax.log_compiles():
        anneal(other, pajax.spin_glass(-COUPLINGS), BETAS * 0.5)
    assert not [record for record in caplog.records if "Compiling" in record.message]


@pytest.mark.slow
def test_chunks_change_nothing(monkeypatch):
    whole = anneal(KEY, MODEL, BETAS)
    monkeypatch.setattr(budget, "_CHUNK_SECONDS", 5e-5)
    job = Options(**OPTIONS).job((), as_samples(MODEL)[0], BETAS, None)
    assert 1 < budget.plan_budget(job, 1, None, tuple(jax.devices())).chunk < len(BETAS) / 2
    assert_identical(whole, anneal(KEY, MODEL, BETAS))


@pytest.mark.parametrize("resampling", ["stratified", "residual", "multinomial"])
@pytest.mark.slow
def test_other_resamplings_agree_with_enumeration(resampling):
    runs = pajax.ensemble(KEY, MODEL, BETAS, runs=100, resampling=resampling, **OPTIONS)
    assert_thermodynamics(pajax.estimate(runs), pajax.exact.solve(MODEL, BETAS), 100)


def test_one_replica_and_one_beta():
    run = pajax.anneal(KEY, pajax.ferromagnet((1,)), [0], population=1, sweeps=0)
    estimates = pajax.estimate(run)
    assert estimates.log_z.value == pytest.approx([np.log(2)]) and estimates.energy.value == [-1]
    assert np.isnan(estimates.energy.error).all()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("bimodal", {"resampling": "nearest_integer", "overlap": "permutation"}),
        pytest.param("gaussian", {"resampling": "residual"}, marks=pytest.mark.slow),
    ],
)
def test_x64(kind, options, x64):
    model = pajax.spin_glass(pajax.random_couplings(KEY, (2, 2, 3), kind), update="heat_bath")
    runs = pajax.ensemble(KEY, model, BETAS, runs=100, batch_size=25, **options, **OPTIONS)
    assert runs.log_q.dtype == np.float64
    assert_thermodynamics(pajax.estimate(runs), pajax.exact.solve(model, BETAS), 100)


def test_import_leaves_jax_and_optional_packages_alone():
    script = (
        "import sys, jax; before, its_own = dict(jax.config.values), set(sys.modules); import pajax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not jax._src.xla_bridge.backends_are_initialized();"
        "rare = 'matplotlib pandas xarray blackjax chardet filelock flint networkx optax xopen'"
        "' scipy.optimize scipy.stats';"
        "print([name for name in rare.split() if name in sys.modules.keys() - its_own])"
    )
    assert finished(python(script)).strip() == "[]"


def test_overflowing_the_padded_capacity_raises(monkeypatch):
    monkeypatch.setattr(settings, "capacity", lambda population, resampling: population)
    with pytest.raises(pajax.AnnealError, match=r"step \d+ .*capacity.*systematic") as caught:
        pajax.anneal(KEY, MODEL, np.linspace(0, 1, 40), population=51, sweeps=1, resampling="nearest_integer")
    assert not caught.value.runs.ok


def test_a_stale_packed_flag_is_noticed():
    changed = dataclasses.replace(MODEL, couplings=0.5 * COUPLINGS)
    assert checked_model(changed).valid() and not jax.jit(lambda model: checked_model(model).valid())(changed)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"betas": []}, ValueError, "betas must be one-dimensional and not empty"),
        ({"betas": [[0, 1]]}, ValueError, "betas must be one-dimensional"),
        ({"betas": [0, 0.5, 0.4]}, ValueError, r"betas\[2\] = 0.4 follows 0.5: sort"),
        ({"betas": [0, np.inf]}, ValueError, r"betas\[1\] is inf"),
        ({"betas": [0, np.nan]}, ValueError, "betas must be finite"),
        ({"betas": [0.2, 0.4]}, ValueError, "betas must start at 0"),
        ({"betas": "hot"}, TypeError, "betas must be"),
        ({"population": 0}, ValueError, "population must be at least 1"),
        ({"population": 2.5}, TypeError, "population must be a whole number"),
        ({"sweeps": -1}, ValueError, "sweeps must be at least 0"),
        ({"resampling": "nearest"}, ValueError, "resampling must be one of .*nearest_integer"),
        ({"overlap": "wang"}, ValueError, "overlap must be one of"),
        ({"key": 0}, TypeError, "key must be a JAX key"),
        ({"key": jax.random.split(KEY)}, ValueError, "single key"),
        ({"model": COUPLINGS}, TypeError, "model must be a pajax model"),
        ({"model": pajax.ferromagnet((1024, 1024)), "population": 10**8}, MemoryError, r"needs about [\d,.]+ GB"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        pajax.anneal(**{"key": KEY, "model": MODEL, "betas": BETAS, **OPTIONS, **change})


@pytest.mark.parametrize("runs", [None, 3])
def test_lowering_for_cuda(runs, monkeypatch):
    monkeypatch.setenv("PAJAX_AS_GPU", "1")

    def job(key, model, betas):
        options = {"population": 20_000, "sweeps": 10, "resampling": "nearest_integer", "overlap": True}
        run = (
            pajax.ensemble(key, model, betas, runs=runs, **options)
            if runs
            else pajax.anneal(key, model, betas, **options)
        )
        return run.log_q, pajax.estimate(run).heat_capacity.value

    exported = jax.export.export(jax.jit(job), platforms=["cuda"])(KEY, pajax.ferromagnet((64, 64)), BETAS)
    program = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "callback" not in program and not re.search(r"[<x]f64", program)
    # A colour's 2048 sites are updated in all 640 lanes at once, and never in a CPU's tile of 16.
    assert "2048x640xui32" in program and "2048x16xui32" not in program
