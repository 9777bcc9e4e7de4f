"""What `simulate` does with a checkpoint that is called again, and with little time."""

import dataclasses
import gc
import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax import Term, _xla
from pajax.analysis.findings import Finding
from pajax.execution import devices
from pajax.simulation import planning, production, remedies, sample
from tests.reference import assert_agrees, assert_identical, memory_maps

KEY, MODEL, BETAS, slow = jax.random.key(0), pajax.ferromagnet((8, 8)), np.linspace(0.1, 0.7, 7), pytest.mark.slow


def simulated(betas=BETAS, model=MODEL, **more):
    return pajax.simulate(KEY, model, betas, **{"errors": {"energy": 0.004}, "progress": False} | more)


def test_betas_that_are_rounded_otherwise_get_their_own_rows_and_another_move_is_refused(tmp_path):
    first = simulated(checkpoint=tmp_path)
    for betas in (jnp.linspace(0.1, 0.7, 7), *(np.nextafter(np.float32(BETAS), np.float32(end)) for end in (0, 1))):
        np.testing.assert_array_equal(
            simulated(betas, checkpoint=tmp_path).estimates.energy.value, first.estimates.energy.value
        )
    assert_identical(simulated(checkpoint=tmp_path, update="metropolis").runs, first.runs)
    for change in ({"update": "heat_bath"}, {"update": "wolff"}, {"model": pajax.ferromagnet((8, 8), update="wolff")}):
        with pytest.raises(ValueError, match="different update"):
            simulated(checkpoint=tmp_path, **change)


@slow
def test_names_in_errors_may_come_and_go(tmp_path):
    first = simulated(checkpoint=tmp_path)
    with pytest.raises(ValueError, match="was made with different"):
        simulated(checkpoint=tmp_path, errors={"correlation": 0.1}, model=pajax.ferromagnet((8, 8), coupling=2))
    second = simulated(checkpoint=tmp_path, errors={"structure_factor": 0.1, "correlation": 0.1})
    assert second.reached and second.runs.system.structure_factor and not first.runs.system.structure_factor
    assert_identical(simulated(checkpoint=tmp_path, errors={"energy": 0.1}).runs, second.runs)


def test_two_callers_on_one_folder_both_get_the_result(tmp_path, monkeypatch):
    """Their pilots would disagree, as they do when each has a budget."""
    plan, sizes = planning.plan, itertools.count(1)

    def own_plan(*arguments):
        found = plan(*arguments)
        return dataclasses.replace(found, sweeps=found.sweeps * next(sizes))

    monkeypatch.setattr(planning, "plan", own_plan)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: simulated(checkpoint=tmp_path), range(2))
    assert_identical(first.runs, second.runs)


def test_rejected_runs_are_named_and_their_keys_are_not_used_again(monkeypatch, tmp_path):
    findings, verdicts = sample.findings_of, iter([True])

    def strict(runs):
        rejected = Finding.of(runs, "few_families", runs.betas[0] > 0, "too few.", "population")
        return [rejected] if next(verdicts, False) else findings(runs)

    monkeypatch.setattr(sample, "findings_of", strict)
    monkeypatch.setattr(remedies, "rounded_up", lambda *_: 1024)
    result = simulated(checkpoint=tmp_path)
    assert "1 set of trial runs, which we discarded" in " ".join(str(result.protocol).split())
    keys = [pajax.load(path).origin.key.tobytes() for path in tmp_path.glob("*/finished-*")]
    assert len(set(keys)) == len(keys) > len(result.runs)
    np.testing.assert_array_equal(pajax.ensemble(**result.protocol.arguments, batch_size=1).log_q, result.runs.log_q)


def test_it_sweeps_when_compiling_has_used_up_the_time(monkeypatch):
    clock, calls = time.monotonic, itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 100 * bool(next(calls)))
    result = simulated([0.5], errors=None, seconds=1)
    assert (result.protocol.sweeps[1:] > 0).all() and result.diagnosis.ok
    assert_agrees(result.estimates.energy, pajax.exact.solve(MODEL, [0.5]).energy, 64)


def test_a_frozen_temperature_asks_for_no_more_runs():
    result = simulated([0.4, 50], errors={"heat_capacity": 0.01})
    assert result.reached and len(result.runs) < 50
    assert_agrees(result.estimates.heat_capacity, pajax.exact.solve(MODEL, [0.4, 50]).heat_capacity, 64)


@slow
def test_a_round_that_does_not_fit_loses_nothing(monkeypatch, tmp_path):
    execute, calls = production.execute, itertools.count()

    def only_the_first_round(job, *arguments):
        return execute(dataclasses.replace(job, memory_limit=1.0 if next(calls) > 1 else None), *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(production, "execute", only_the_first_round)
        result = simulated(errors={"log_z": 0.002}, checkpoint=tmp_path)
    assert not result.reached and "does not fit" in result.verdict
    assert_identical(simulated(checkpoint=tmp_path, errors={"log_z": 1}).runs, result.runs)


@slow
def test_a_missed_phase_is_reported_again_on_a_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(remedies, "_CHEAP_SECONDS", 0)
    rows = np.argsort(np.random.default_rng(0).random((1200, 600)))[:, :3]
    model = pajax.hamiltonian(
        600, spins=(-1, 1), terms={"triples": Term(rows, lambda a, b, c: a * b * c, strength=0.9)}
    )
    first, resumed = (simulated([0.55], model, errors={"log_z": 0.1}, checkpoint=tmp_path) for _ in range(2))
    assert not first.reached and "first-order" in first.verdict and "ln Z = 594" in first.verdict
    assert resumed.verdict == first.verdict and resumed.protocol.stage == first.protocol.stage


@slow
def test_only_a_limited_number_of_programs_stays_in_memory():
    """Whatever outlives the limited caches would add up, model by model."""

    def maps_after(size):
        simulated([0.3], pajax.ising(pajax.lattice((size,)).edges, 1.0), errors={"energy": 0.02})
        for cache in (_xla._jitted, devices._compiled, devices.programs):
            cache.cache_clear()
        gc.collect()
        return memory_maps()

    first, *_, last = map(maps_after, (11, 12, 13))
    assert last - first < 2 * 30


def test_the_doubts_of_a_plan_of_version_2_become_data(tmp_path):
    """What the pilot guessed about a first-order transition is dropped, since the checks now decide that."""
    simulated(checkpoint=tmp_path)
    arrays = {
        n: a for n, a in np.load(tmp_path / "plan.npz").items() if n not in ("doubts.kind", "samples.missed_phase")
    }
    doubts = [
        "The pilot met a first-order transition that the sweeps do not cross.",
        "At beta = 1 the density changes.",
    ]
    np.savez(tmp_path / "plan.npz", **arrays | {"plan version": 2, "doubts": np.array(doubts)})
    assert [(doubt.kind, doubt.text) for doubt in simulated(checkpoint=tmp_path).doubts] == [("rounding", doubts[1])]
