"""The two checks that stand between a result and "Reached"."""

import dataclasses

import jax
import numpy as np
import pytest

import pajax
from experiments import hard_models
from pajax.simulation import another_effort, another_start, drawn_checks, pieces, planning, remedies, sample
from pajax.simulation.request import Request
from tests.reference import assert_agrees

KEY, slow = jax.random.key(0), pytest.mark.slow


@pytest.mark.parametrize(
    "seed", [2000, *(pytest.param(seed, marks=slow) for seed in range(2001, 2000 + len(hard_models.FAMILIES)))]
)
def test_a_hard_model_is_right_if_it_is_reached(seed, monkeypatch):
    """One of each family. The limit on the stages keeps the test short."""
    monkeypatch.setattr(remedies, "MOST_STAGES", 3)
    draw = hard_models.drawn(seed)
    result = pajax.simulate(KEY, draw.model, draw.beta, errors={"log_z": 0.1}, progress=False)
    assert result.reached or draw.size == 0
    for name, exact in draw.exact().items() if result.reached else ():
        assert_agrees(getattr(result.estimates, name), [exact], 63)


@pytest.fixture(scope="module")
def hidden():
    """A pilot sees nothing of its ordered phase, which holds most of Z."""
    return hard_models.drawn(41)


def test_a_hidden_phase_is_found_and_the_cure_is_announced(hidden, capsys):
    result = pajax.simulate(KEY, hidden.model, temperatures=1 / hidden.beta, errors={"log_z": 0.05}, progress=True)
    assert result.reached and result.protocol.stage
    for name, exact in hidden.exact().items():
        assert_agrees(getattr(result.estimates, name), [exact], 63)
    assert f"T = {1 / hidden.beta:.4g} is in doubt: the runs may have missed a phase" in capsys.readouterr().err


@pytest.fixture
def hurried_plan(monkeypatch):
    plan = planning.plan

    def with_single_sweeps(*given):
        return dataclasses.replace(found := plan(*given), sweeps=found.sweeps.clip(0, 1))

    monkeypatch.setattr(planning, "plan", with_single_sweeps)


def test_only_the_points_that_a_hidden_phase_spoils_are_in_doubt(hidden, hurried_plan, monkeypatch):
    monkeypatch.setattr(remedies, "MOST_STAGES", 0)
    result = pajax.simulate(KEY, [hidden.model], [0.02, hidden.beta], errors={"log_z": 0.05}, progress=False)
    assert not result.reached and result.doubts[0].kind == "missed_phase" and "Sample 0" in result.verdict
    assert result.estimates.doubtful.tolist() == [[False, True]]


def test_runs_with_fewer_sweeps_expose_a_lag_by_themselves(hurried_plan, monkeypatch):
    monkeypatch.setattr(sample, "missed_phase", lambda *_: [])
    monkeypatch.setattr(sample, "findings_of", lambda *_: [])
    monkeypatch.setattr(remedies, "MOST_STAGES", 0)
    plan, model = planning.plan, pajax.potts((12, 12), 10)
    monkeypatch.setattr(planning, "plan", lambda *given: dataclasses.replace(plan(*given), population=8192, runs=2))
    result = pajax.simulate(KEY, model, 1.6, errors={"log_z": 0.1}, update="metropolis", progress=False)
    assert not result.reached and [doubt.kind for doubt in result.doubts] == ["fewer_sweeps"]


@slow
def test_a_disorder_average_gets_another_start(hurried_plan, monkeypatch):
    """Every sample is the same model in other labels. The diagnosis, which may object first, is switched off."""
    monkeypatch.setattr(pieces, "unequilibrated_steps", lambda runs: np.zeros(runs.betas.shape[1:], bool))
    rows, seen = hard_models.all_rows(24, 3), set()

    def draw(key):
        signs = np.asarray(jax.random.rademacher(key, (24,)), float)[rows].prod(1)
        term = pajax.Term(rows, lambda r, s, t: r * s * t, strength=-6 / 24**2, factors=signs)
        return pajax.hamiltonian(24, spins=(-1, 1), terms={"product": term})

    doubts = drawn_checks.SampleChecks.doubts
    monkeypatch.setattr(
        drawn_checks.SampleChecks,
        "doubts",
        lambda *given: seen.update(d.kind for d in doubts(*given)) or doubts(*given),
    )
    result = pajax.simulate(KEY, draw, 0.9, errors={"log_z": 0.05}, progress=False)
    assert result.reached and "missed_phase" in seen
    assert abs(result.estimates.log_z.value[0] - hard_models.log_z_of_triples(24, 0.9)) < 0.05


@slow
def test_a_disorder_average_gets_another_effort(monkeypatch):
    """Its lighter runs are made so poor that they must disagree."""
    lighter = another_effort.lighter
    monkeypatch.setattr(another_effort, "lighter", lambda own: dataclasses.replace(lighter(own), population=2))
    monkeypatch.setattr(remedies, "MOST_STAGES", 0)

    def draw(key):
        return pajax.spin_glass(pajax.random_couplings(key, (8, 8)))

    result = pajax.simulate(KEY, draw, 1.5, errors={"energy": 0.01}, progress=False)
    assert not result.reached and [doubt.kind for doubt in result.doubts] == ["fewer_sweeps"]


def test_a_low_state_that_only_the_runs_have_met_is_heated_too():
    """No search finds so narrow a well. The runs are then made to say that one replica has been there."""
    target = pajax.Target.from_energy(
        sample=jax.random.normal,
        log_prior=lambda x: -x * x / 2,
        energy=lambda x: x * x - 55.0 * (abs(x - 5) < 1e-3),
        step_size=1,
    )
    result = pajax.simulate(KEY, target, errors={"log_z": 0.1}, progress=False)
    request = Request(np.float32([1]), {}, 0.0, False)
    lucky = dataclasses.replace(
        result.runs, best_energy=result.runs.best_energy * 0 - 30, best_state=result.runs.best_state * 0 + 5
    )
    blind = another_start.heating_for(result.protocol, request, result.runs, None)
    assert another_start.heating_for(result.protocol, request, result.runs, blind) is blind
    heating = another_start.heating_for(result.protocol, request, lucky, blind)
    assert heating.lowest.state == 5 and another_start.missed_phase(heating, lucky, request, result.estimates)
