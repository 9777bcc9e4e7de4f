import dataclasses
import itertools
import signal
import types

import jax
import numpy as np
import pytest

import pajax
from pajax.cli import main
from pajax.execution import driver
from pajax.simulation import another_effort, planning, production, sample
from pajax.simulation.result import verdict_of
from tests.reference import assert_agrees, assert_identical, compiled_programs, finished, python

KEY, MODEL, slow = jax.random.key(0), pajax.ferromagnet((8, 8)), pytest.mark.slow
TEMPERATURES, ERRORS = [2.0, 3.0, 2.3, 3.0], {"heat_capacity": 0.01, "log_z": 0.02}


def simulated(model=MODEL, key=KEY, errors=ERRORS, **more):
    return pajax.simulate(key, model, temperatures=TEMPERATURES, errors=errors, progress=False, **more)


@pytest.fixture(scope="module")
def result():
    return simulated()


@pytest.fixture
def begun(monkeypatch):
    """The numbers of the runs that are computed for a checkpoint, without those that check them."""
    numbers, run_batch = [], driver.Driver.run_batch

    def counted(self, runs, earlier):
        if not (self.checkpoint and self.checkpoint.folder.name == another_effort.FOLDER):
            numbers.extend(self.job.first_run + runs)
        return run_batch(self, runs, earlier)

    monkeypatch.setattr(driver.Driver, "run_batch", counted)
    return numbers


def test_it_reaches_the_errors_at_the_temperatures_in_their_order(result):
    found, exact = result.estimates, pajax.exact.solve(MODEL, 1 / np.array(TEMPERATURES))
    np.testing.assert_allclose(found.betas, exact.betas, rtol=1e-6)
    assert result.reached and pajax.diagnose(result.runs).ok and "Reached" in str(result)
    for name, error in ERRORS.items():
        assert (getattr(found, name).error <= error).all()
        assert_agrees(getattr(found, name), getattr(exact, name), 64)
    np.testing.assert_allclose(found.derive(lambda a: a.mean("energy")).error, found.energy.error)


def test_the_protocol_repeats_the_runs(result):
    assert_identical(pajax.ensemble(**result.protocol.arguments, batch_size=1), result.runs)
    sentence = " ".join(str(result.protocol).split())
    assert f"{result.protocol.population:,} replicas" in sentence and f"{len(result.runs)} independent runs" in sentence


def test_a_smaller_error_adds_to_the_work_in_a_checkpoint(result, tmp_path, begun):
    assert_identical(simulated(checkpoint=tmp_path).runs, result.runs)
    (tmp_path / "plan.npz").write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="written again"):
        better = simulated(checkpoint=tmp_path, errors={"log_z": result.estimates.log_z.error.max() / 1.5})
    assert better.reached and len(better.runs) > len(result.runs) and sorted(begun) == list(range(len(better.runs)))
    for other, name in (
        ({"key": jax.random.key(1)}, "key"),
        ({"model": pajax.ferromagnet((8, 8), coupling=-1)}, "model"),
    ):
        with pytest.raises(ValueError, match=f"different {name}"):
            simulated(checkpoint=tmp_path, **other)
    assert_identical(simulated(checkpoint=tmp_path).runs, better.runs)


KILLED = """
import os, sys
from pajax.execution import checkpoint
from tests.simulation.test_simulate import simulated
save = checkpoint.Checkpoint.save_finished
checkpoint.Checkpoint.save_finished = lambda *arguments: (save(*arguments), os.kill(os.getpid(), 9))
simulated(checkpoint=sys.argv[1])
"""


@slow
def test_a_killed_call_loses_no_finished_run(result, tmp_path, begun):
    finished(python(KILLED, tmp_path), -signal.SIGKILL)
    assert_identical(simulated(checkpoint=tmp_path).runs, result.runs)
    assert 0 < len(begun) < len(result.runs)


def test_too_little_effort_is_raised_until_the_diagnosis_passes(monkeypatch):
    plan = planning.plan
    monkeypatch.setattr(planning, "plan", lambda *arguments: dataclasses.replace(plan(*arguments), population=64))
    found = simulated()
    assert found.reached and found.protocol.stage > 0 and (found.runs.origin.population > 64).all()


def test_an_error_must_be_met_by_its_own_uncertainty(result):
    def needed(runs, shortfall):
        protocol = dataclasses.replace(result.protocol, runs=runs)
        request = types.SimpleNamespace(shortfalls=lambda: {"energy": shortfall})
        vars(so_far := sample.Sample(request, protocol, result.runs, 1, None, None))["results"] = ()
        return so_far.runs_needed

    assert needed(8, 0.9) == 8 < needed(8, 0.95) and needed(12, 0.8) == 12 < needed(12, 0.9) and needed(11, 0.1) == 12


def test_a_budget_gives_an_honest_result_and_the_cost_of_the_rest():
    found = simulated(errors={"log_z": 1e-5}, seconds=1)
    assert not found.reached and found.seconds_missing > 1000 and "times too large" in str(found)
    assert_agrees(
        found.estimates.log_z, pajax.exact.solve(MODEL, found.estimates.betas).log_z, min(64, 8 * len(found.runs))
    )
    with pytest.raises(ValueError, match="days here"):
        simulated(errors={"log_z": 1e-6})


@slow
def test_a_cold_call_compiles_its_steps_once_and_little_else():
    model = pajax.ferromagnet((6, 10))
    with compiled_programs() as names:
        assert simulated(model).reached
    assert names.count("jit(_advance)") == 1 and len(names) <= 6, names
    with compiled_programs() as names:
        simulated(model, jax.random.key(3), {"energy": 0.002})
    assert names == []


@pytest.mark.parametrize(("jobs_done", "runs"), [(1, 2), (2, 2), (3, 4), (4, 4)])
def test_ctrl_c_gives_the_runs_that_are_finished(monkeypatch, jobs_done, runs):
    """Jobs of runs alternate with those of the lighter runs."""
    execute, calls, whole = production.execute, itertools.count(), simulated(errors={"log_z": 0.01})

    def interrupted(*arguments):
        if next(calls) == jobs_done:
            raise KeyboardInterrupt
        return execute(*arguments)

    monkeypatch.setattr(production, "execute", interrupted)
    found = simulated(errors={"log_z": 0.01})
    assert not found.reached and [doubt.kind for doubt in found.doubts] == ["interrupted"]
    assert_identical(found.runs, whole.runs[:runs])


def test_a_near_miss_is_given_in_per_cent():
    assert "energy is 2% too large" in verdict_of([{"energy": 1.012}], True, 0)[1]


@slow
def test_hard_samples_get_more_effort():
    """The second has the others' couplings, scaled up, and so is much colder."""
    couplings = pajax.random_couplings(jax.random.key(1), (4, 4), "gaussian")
    samples = [pajax.spin_glass(scale * couplings) for scale in (0.5, 4, 0.4)]
    found = pajax.simulate(KEY, samples, [1.0, 0.5], errors={"log_z": 0.02}, progress=False)
    assert found.reached and found.estimates.log_z.value.shape == (3, 2) and (found.estimates.log_z.error <= 0.02).all()
    assert found.protocol[1].population > found.protocol[0].population and "harder" in str(found.protocol)
    assert_agrees(found.estimates.log_z, [pajax.exact.solve(sample, [1.0, 0.5]).log_z for sample in samples], 8)
    assert found.runs.shape[0] == 3


@slow
def test_clusters_are_chosen_where_they_pay_unless_a_move_is_named(result):
    model, job = pajax.ferromagnet((48, 48)), {"betas": [0.44], "errors": {"energy": 0.002}, "progress": False}
    found = pajax.simulate(KEY, model, **job)
    assert "Wolff" in str(found.protocol) and "Wolff" not in str(result.protocol)
    assert "heat-bath" in str(simulated(pajax.ferromagnet((8, 8), update="heat_bath")).protocol)
    assert_agrees(found.estimates.energy, pajax.exact.solve(model, [0.44]).energy, 64)


def test_the_command(tmp_path, capsys):
    job = "simulate --ferromagnet 8x8 --temperatures 2 3 --error heat_capacity=0.01 --seed 0 -o"
    assert main([*job.split(), str(tmp_path / "runs.npz")]) == 0
    assert "Reached" in capsys.readouterr().out and pajax.load(tmp_path / "runs.npz").betas.max() == 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"errors": None}, "say when to stop"),
        ({"errors": {"helicity_modulus": 0.1}}, "each name in errors"),
        ({"errors": {"energy": 0}}, "positive number"),
        ({"betas": [0.4]}, "either betas or temperatures"),
        ({"seconds": -1}, "seconds must be"),
        ({"population": 100}, "chooses it"),
        ({"update": "gibbs"}, "update must be"),
    ],
)
def test_refusals(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        simulated(**change)
