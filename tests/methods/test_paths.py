"""Strengths that move, against sums over all states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import pajax
from tests.reference import all_states, assert_agrees, assert_identical, bound, deviations

KEY, GRID, STATES = jax.random.key(0), pajax.lattice((3, 3)), all_states(9)
TOTALS = {
    "near": -STATES[:, GRID.neighbours(1)].prod(-1).sum(1),
    "far": STATES[:, GRID.neighbours(2)].prod(-1).sum(1),
    "field": -STATES.sum(1),
}
MODEL = pajax.hamiltonian(
    GRID,
    spins=(-1, 1),
    terms={
        "near": pajax.Term(GRID.neighbours(1), lambda s, t: -s * t),
        "far": pajax.Term(GRID.neighbours(2), lambda s, t: s * t, strength=0.25),
        "field": pajax.Term(GRID.motif([(0, 0)]), lambda s: -s, strength=0),
    },
)
# Cool while the field falls, ramp the field through 0, and then a coupling.
BETAS = np.append(np.linspace(0, 0.4, 5), np.full(10, 0.4))
PATH = {
    "field": np.concatenate([np.linspace(0, -0.4, 5), np.linspace(-0.2, 0.6, 5), np.full(5, 0.6)]),
    "far": np.append(np.full(10, 0.25), np.linspace(0.4, 1, 5)),
}
OPTIONS = {"runs": 32, "population": 1024, "sweeps": 4, "overlap": True, "keep": "all"}


def enumerated(betas, strengths):
    betas, *values = np.broadcast_arrays(betas, *(MODEL.strengths | strengths).values())
    energies = sum(value[:, None] * TOTALS[name] for name, value in zip(MODEL.strengths, values, strict=True))
    log_z, p = (f(-betas[:, None] * energies, axis=1) for f in (scipy.special.logsumexp, scipy.special.softmax))
    mean = (p * energies).sum(1)
    return {
        "log_z": log_z,
        "energy": mean / 9,
        "heat_capacity": betas**2 * ((p * energies**2).sum(1) - mean**2) / 9,
        "entropy": (betas * mean + log_z) / 9,
        "magnetization": p @ abs(STATES.mean(1)),
        **{name: p @ total / 9 for name, total in TOTALS.items()},
        "mean_square": np.mean(np.einsum("ts,si,sj->tij", p, STATES, STATES) ** 2, (1, 2)),
    }


def assert_enumerated(found, units, steps=slice(None)):
    exact = enumerated(found.betas, found.strengths)
    for name in ("log_z", "energy", "heat_capacity", "entropy", "magnetization", *TOTALS):
        assert_agrees((vars(found) | found.terms)[name][steps], exact[name][steps], units)


@pytest.fixture(scope="module")
def runs():
    return pajax.ensemble(KEY, MODEL, BETAS, strengths=PATH, **OPTIONS)


def test_every_step_of_a_path_is_that_of_its_own_hamiltonian(runs):
    found = pajax.estimate(runs)
    np.testing.assert_allclose(found.strengths["far"], PATH["far"], rtol=1e-6)
    assert_enumerated(found, 32, slice(1, None))
    ramp = pajax.overlap(runs, pairs="across", betas=0.4)
    assert_agrees(ramp.mean_square, enumerated(BETAS, PATH)["mean_square"][4:], 32)
    assert pajax.diagnose(runs).ok
    assert runs.best_energy == pytest.approx(min(TOTALS["near"] + TOTALS["far"] + 0.6 * TOTALS["field"]), rel=1e-5)


def test_reweighting_moves_strengths_as_far_as_the_runs_support(runs):
    points = {"field": [-0.3, 0.1, 0.5, 0.5], "far": [0.25, 0.3, 0.7, 0.5], "near": [1, 1.1, 1, 0.9]}
    for part, units in ((runs, 32), (runs[:4], 64), (runs[0], 64)):
        found = pajax.reweight(part, [0.25, 0.4, 0.4, 0.35], strengths=points)
        assert_enumerated(found, units)
        assert not found.doubtful.any()
    following = pajax.reweight(runs, 0.25)
    assert following.strengths["field"] == pytest.approx(-0.25)
    assert_enumerated(following, 32)
    with pytest.raises(ValueError, match=r"'far' goes from 0.25 to 1: choose it"):
        pajax.reweight(runs, 0.4, strengths={"field": 0})


def test_reweighted_errors_are_the_scatter_of_single_runs(runs):
    point = {"field": [0.3], "far": [0.4]}
    each, exact = [pajax.reweight(run, 0.38, strengths=point) for run in runs], enumerated([0.38], point)
    for name in ("log_z", "energy"):
        squares = np.mean([deviations(getattr(found, name), exact[name]) ** 2 for found in each])
        assert abs(np.log(squares)) < bound(2) * np.sqrt(2 / 32)


@pytest.mark.slow
def test_a_field_that_no_replica_supports_is_doubted():
    model, betas = pajax.ferromagnet((8, 8)), np.linspace(0, 0.2, 11)
    runs = pajax.ensemble(KEY, model, betas, runs=4, population=1000, sweeps=5)
    assert pajax.reweight(runs, 0.2, strengths={"field": [0, 0.1, 5]}).doubtful.tolist() == [False, False, True]


@pytest.mark.slow
def test_weights_remove_the_bias_of_tiny_runs_along_a_path():
    tiny = pajax.ensemble(KEY, MODEL, BETAS, strengths=PATH, runs=40_000, population=4, sweeps=1, energy_bins=0)
    assert_enumerated(pajax.estimate(tiny), 40_000, slice(1, None))
    plain = pajax.estimate(tiny, weights="equal")
    assert abs(deviations(plain.log_z, enumerated(BETAS, PATH)["log_z"])[-1]) > 2 * bound(1)


@pytest.mark.slow
def test_a_path_survives_files_merging_and_extension(runs, tmp_path):
    def part(steps):
        return {"betas": BETAS[steps], "strengths": {name: values[steps] for name, values in PATH.items()}}

    pajax.save(tmp_path / "runs.npz", pajax.ensemble(KEY, MODEL, **part(slice(8)), **OPTIONS))
    first = pajax.load(tmp_path / "runs.npz")
    assert_identical(pajax.extend(first, MODEL, sweeps=4, **part(slice(8, None))), runs)
    assert_identical(pajax.merge(runs[:5], runs[5:]), runs)

    options = OPTIONS | {"checkpoint": tmp_path / "work"}
    other = pajax.ensemble(jax.random.key(1), MODEL, BETAS, strengths=PATH | {"far": PATH["far"] / 2}, **options)
    with pytest.raises(ValueError, match="different strengths"):
        pajax.ensemble(jax.random.key(1), MODEL, BETAS, strengths=PATH, **options)
    with pytest.raises(ValueError, match="different schedule of strengths"):
        pajax.merge(runs, other)
    with pytest.raises(ValueError, match="different betas or strengths"):
        pajax.disorder_average([pajax.estimate(runs), pajax.estimate(other)])
    with pytest.raises(ValueError, match="no one density of states"):
        pajax.density_of_states(runs)


def test_tables_plots_and_findings_name_the_strengths(runs):
    found = pajax.estimate(runs)
    assert found.table().split()[:3] == ["beta", "strengths.far", "strengths.field"]
    for table in (found.to_pandas(), found.to_xarray(), pajax.overlap(runs).to_pandas()):
        np.testing.assert_allclose(table["strengths.field"], PATH["field"], atol=1e-6)
    ax = pajax.plot.thermodynamics(found, "terms.field")
    np.testing.assert_allclose(ax.lines[0].get_xdata(), PATH["far"][4:], rtol=1e-6)
    assert ax.get_xlabel().startswith("strength of far") and pajax.plot.families(runs).get_xlabel() == "step"

    jump = PATH | {"field": np.where(np.arange(15) < 7, -4, 4)}
    finding = pajax.diagnose(pajax.ensemble(KEY, MODEL, BETAS, strengths=jump, **OPTIONS)).findings[0]
    assert "(beta = 0.4, far = 0.25, field = 4)" in finding


@pytest.mark.slow
def test_a_term_may_begin_to_move_in_an_extension():
    model, ramp = pajax.ferromagnet((3, 3), update="heat_bath"), np.linspace(0.1, 0.5, 5)
    cold = pajax.ensemble(KEY, model, BETAS[:5], runs=32, population=1024, sweeps=4, keep="all")
    ramped = pajax.extend(cold, model, [0.4] * 5, sweeps=4, strengths={"field": ramp})
    found = pajax.estimate(pajax.extend(ramped, model, [0.45], sweeps=4))
    assert found.strengths["field"] == pytest.approx([0] * 5 + [*ramp, 0.5])
    assert_agrees(found.log_z[1:], enumerated(found.betas, {"far": 0, **found.strengths})["log_z"][1:], 32)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda value: pajax.ferromagnet((3, 3), field=value, update="heat_bath"), "field"),
        (lambda value: pajax.ferromagnet((3, 3), coupling=value, update="heat_bath"), "bonds"),
        (lambda value: pajax.blume_capel((2, 3), value), "crystal_field"),
    ],
)
def test_built_in_models_move_their_terms_under_jit(build, name):
    def run(values):
        return pajax.ensemble(KEY, build(0.0), BETAS, strengths={name: values}, runs=32, population=1024, sweeps=4)

    values = np.linspace(1, -1, 15) + 0.01
    found = pajax.estimate(jax.jit(run)(values))
    exact = [pajax.exact.solve(build(value), beta) for beta, value in zip(BETAS, values, strict=True)]
    for quantity in ("log_z", "energy", "heat_capacity"):
        assert_agrees(getattr(found, quantity)[1:], np.array([getattr(each, quantity) for each in exact[1:]]), 32)
    assert ("signed_magnetization" in found.observables) == (name == "field")


@pytest.mark.slow
def test_a_coupling_of_xy_spins_acts_as_a_beta(x64):
    model, options = pajax.vector_model((4, 4), 2), {"runs": 32, "population": 256, "sweeps": 3}
    betas = np.linspace(0, 1, 21)
    cooled = pajax.estimate(pajax.ensemble(KEY, model, betas, **options)).helicity_modulus[-1]
    moved = pajax.ensemble(jax.random.key(1), model, betas / 2, strengths={"bonds": 1 + betas}, dwell=2, **options)
    found = pajax.estimate(moved).helicity_modulus[-1]
    assert abs(found.value / 2 - cooled.value) < bound(1, 32) * np.hypot(found.error / 2, cooled.error)


@pytest.mark.slow
def test_pilot_runs_follow_a_path():
    model, pilot = pajax.ferromagnet((8, 8)), {"population": 4096, "sweeps": 5}
    betas, strengths = pajax.adaptive_schedule(KEY, model, 0.3, strengths={"bonds": (0.5, 1), "field": 1}, **pilot)
    ramp = betas == betas[-1]
    np.testing.assert_allclose(strengths["bonds"], 0.5 + betas / 0.6, rtol=1e-6)
    assert not strengths["field"][~ramp].any() and strengths["field"][-1] == 1 and ramp.sum() > 4
    kept = pajax.anneal(jax.random.key(1), model, betas, strengths=strengths, **pilot).histogram_overlap
    # Each leg's last step is shorter. The share is a mean of 4096 numbers between 0 and 1, in both runs.
    whole = np.delete(kept, [0, ramp.argmax(), len(betas) - 1])
    assert abs(whole - 0.85).max() < bound(len(whole)) * np.sqrt(2 * 0.85 * 0.15 / 4096)
    sweeps = pajax.adaptive_sweeps(KEY, model, betas, strengths=strengths, population=1000, mean_sweeps=6)
    # A weak field couples to the slow magnetization. In a strong one every spin relaxes alone.
    assert sweeps[ramp.argmax() + 1] > sweeps[-1]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, {"strengths": {"h": BETAS}}, "each name in strengths must be one of"),
        (MODEL, {"strengths": {"far": [1, 2]}}, r"strengths\['far'\] must be one number, or 15"),
        (MODEL, {"strengths": {"far": BETAS * np.nan}}, "must be finite"),
        (MODEL, {"strengths": BETAS}, "must be a dict"),
        (MODEL, {"dwell": 0}, "dwell must be at least 1"),
        (MODEL, {"dwell": BETAS}, r"dwell\[1\] is 0.1"),
        (MODEL, {"dwell": 10**6}, "dwell must be at most 214748"),
        (pajax.ferromagnet((4, 4), update="wolff"), {"strengths": {"field": BETAS}}, "ignores the term 'field'"),
        (
            pajax.Target.from_energy(sample=jax.random.normal, energy=jnp.square, move=lambda key, x, beta: x),
            {"strengths": {"field": BETAS}},
            "needs a model with named terms",
        ),
    ],
)
def test_a_bad_path_is_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pajax.anneal(KEY, model, BETAS, population=10_000, sweeps=1, **options)
