"""However the work is cut up, the runs are those of one fresh call, and never those of another model."""

import jax
import numpy as np
import pytest
from hypothesis import assume
from hypothesis import strategies as st

import pajax
from tests.generated.drawing import DISCRETE, ENGINES, generated, hamiltonians, reals
from tests.reference import assert_agrees, assert_identical, known, same_model

KEY, BETAS = jax.random.key(0), np.linspace(0, 1, 6)
JOB = {"population": 64, "sweeps": 2, "batch_size": 1, "keep": "all"}


def changed_models(drawn):
    """Each differs in one number, one site or one entry of a table."""
    for number, term in enumerate(drawn.terms):
        factors, (first, *rest) = term.factors or (1.0,) * len(term.rows), term.rows
        yield drawn.with_term(number, numbers=tuple(np.multiply(term.numbers, 1.001)))
        yield drawn.with_term(number, source=term.source.replace("-0.3", "-0.45").replace("** 2", "** 4"))
        yield drawn.with_term(number, factors=(factors[0] + 0.01, *factors[1:]))
        yield drawn.with_term(number, strength=term.strength * 1.001)
        yield drawn.with_term(number, rows=(((first[0] + 1) % drawn.sites, *first[1:]), *rest))


def differ(first, second):
    return (abs(first.energies - second.energies) > 1e-5 * (1 + abs(first.energies))).any()


CALLS = st.lists(st.sampled_from(["fewer runs", "the same", "extended", "saved", "merged"]), min_size=2, max_size=4)


@generated({"drawn": hamiltonians(), "calls": CALLS, "engine": ENGINES}, slow=3, long=40)
def test_any_sequence_of_calls_gives_the_same_runs_and_refuses_another_model(drawn, calls, folder):
    def run(model=drawn, betas=BETAS, runs=3, **more):
        return jax.device_get(pajax.ensemble(KEY, model.model(), betas, runs=runs, **JOB, **more))

    fresh = run()
    for call in [*calls, "the same"]:
        if call == "extended":
            found = pajax.extend(run(betas=BETAS[:3]), drawn.model(), BETAS[3:], sweeps=2, batch_size=1)
        else:
            found = run(runs=3 - (call == "fewer runs"), checkpoint=folder / "work")
        if call == "saved":
            pajax.save(folder / "runs.npz", found)
            found = pajax.load(folder / "runs.npz")
        found = pajax.merge(found[:1], fresh[1:]) if call == "merged" else found
        assert_identical(found, fresh[: len(found)])
    for other in [other for other in changed_models(drawn) if differ(drawn, other)][-4:]:
        with pytest.raises(ValueError, match="was made with different"):
            run(other, checkpoint=folder / "work")


@generated({"drawn": hamiltonians(), "choice": st.integers(0, 99)}, quick=4, slow=8, long=300)
def test_a_model_is_known_through_rounding_and_told_from_any_other(drawn, choice):
    others = [other for other in changed_models(drawn) if differ(drawn, other)]
    ours, rounded, theirs = drawn.model(), drawn, others[choice % len(others)].model()
    for number, term in enumerate(drawn.terms):
        rounded = rounded.with_term(number, numbers=tuple(np.multiply(term.numbers, 1 + 1e-9)))
    assert same_model(known(ours), known(rounded.model()))
    assert ours.system() != theirs.system() or not same_model(known(ours), known(theirs))


DATA, SCALE = np.zeros(200), 1.0


def with_globals(mean):
    return SCALE * ((mean - DATA) ** 2).sum() / 2


def with_loop(mean):
    return jax.lax.fori_loop(0, 2, lambda half, total: total + with_globals(mean) / 2, 0.0)


ENERGIES = {
    "globals": lambda: with_globals,
    "a loop": lambda: with_loop,
    "a default under jit": lambda: jax.jit(
        lambda mean, data=DATA + 0, scale=SCALE: scale * ((mean - data) ** 2).sum() / 2
    ),
    "a Partial": lambda: jax.tree_util.Partial(lambda d, c, mean: c * ((mean - d) ** 2).sum() / 2, DATA, SCALE),
}


def wide_mean(energy):
    """The prior is so wide that one datum hardly changes the energy of its draws."""

    def move(key, mean, beta):
        precision = 1e-6 + beta * len(DATA) * SCALE
        return (beta * SCALE * DATA.sum() + precision**0.5 * jax.random.normal(key)) / precision

    return pajax.Target.from_energy(
        sample=lambda key: 1e3 * jax.random.normal(key), energy=ENERGIES[energy](), move=move
    )


@generated(
    {"energy": st.sampled_from(list(ENERGIES)), "data": reals(200), "datum": st.integers(-40, 199), "by": reals(1)},
    quick=1,
    slow=2,
    long=30,
)
def test_a_target_keeps_its_numbers_and_a_new_one_gets_the_new_ones(energy, data, datum, by, folder):
    """A negative `datum` stands for a change of the scale."""
    global SCALE
    assume(abs(by[0]) > 0.01)
    DATA[:], SCALE = data, 1.0
    first, betas, at_zero = wide_mean(energy), np.append(0, np.geomspace(1e-9, 1, 11)), (DATA**2).sum() / 2
    job = JOB | {"runs": 2, "checkpoint": folder}
    runs = pajax.ensemble(KEY, first, betas, **job)

    DATA[:] = np.multiply(data, 1 + 1.2e-7 * np.resize([1, 0, -1], 200))  # as another CPU might round them
    assert_identical(pajax.ensemble(KEY, wide_mean(energy), betas, **job), runs)

    DATA[datum], SCALE = DATA[datum] + by[0] * (datum >= 0), 1 + 0.01 * by[0] * (datum < 0)
    second = wide_mean(energy)
    with pytest.raises(ValueError, match="different model"):
        pajax.ensemble(KEY, second, betas, **job)
    others = pajax.ensemble(jax.random.key(1), second, betas, **job | {"checkpoint": None})
    with pytest.raises(ValueError, match="different model"):
        pajax.merge(runs, others)
    assert pajax.stack(runs, others).shape == (2, 2)
    assert first.observables["energy"](0.0) == pytest.approx(at_zero, rel=1e-5)
    expected = SCALE * ((np.asarray(others.states, float)[..., None] - DATA[None, None]) ** 2).sum(-1).mean(1) / 2
    np.testing.assert_allclose(others.moments.centre[:, -1, 0], expected, rtol=1e-5)


REQUESTS = st.lists(
    st.sampled_from(["the same", "other rounding", "another name", "a smaller error"]), min_size=2, max_size=3
)


@generated({"drawn": hamiltonians(DISCRETE), "requests": REQUESTS, "count": st.integers(3, 9)}, slow=1, long=20)
def test_simulate_resumes_to_its_own_answer(drawn, requests, count, folder, trial):
    def simulated(betas, model=drawn, **more):
        more = {"errors": {"log_z": error}, "checkpoint": folder, "progress": False} | more
        return pajax.simulate(trial.key, model.model(), betas, **more)

    betas, error = np.linspace(0.1, 0.9, count), 0.02 / trial.effort**0.5
    changes = {"another name": {"errors": {"magnetization": 0.1}}, "a smaller error": {"errors": {"log_z": error / 2}}}
    for request in ["the same", *requests]:
        rounded = np.nextafter(np.float32(betas), np.float32(9)) if request == "other rounding" else betas
        found = simulated(rounded, **changes.get(request, {}))
        assert found.reached
        np.testing.assert_allclose(found.estimates.betas, betas, rtol=1e-6)
        assert_agrees(found.estimates.log_z, [drawn.at(beta)[0] for beta in betas], min(64, 8 * len(found.runs)))
    with pytest.raises(ValueError, match="was made with different"):
        simulated(betas, next(other for other in changed_models(drawn) if differ(drawn, other)))
