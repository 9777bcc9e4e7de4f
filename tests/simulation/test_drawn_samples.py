"""Disorder averages of a ±J ring with a chord, whose 2⁷ samples can all be solved."""

import itertools
import os
import socket

import jax
import numpy as np
import pytest
import scipy.special

import pajax
from pajax.analysis.glasses.disorder import RunningMean
from pajax.simulation import drawn_samples, pieces
from tests.reference import all_states, assert_agrees, finished, python

EDGES, BETAS = np.array([*([i, (i + 1) % 6] for i in range(6)), [0, 3]]), [1.1, 0.5]
ERRORS = {"energy": 0.012, "overlap.binder": 0.02}


def draw(key):
    return pajax.ising(EDGES, jax.random.rademacher(key, (7,)))


def simulated(errors=ERRORS, seed=0, **options):
    return pajax.simulate(jax.random.key(seed), draw, BETAS, errors=errors, progress=False, **options)


def exact_averages(beta):
    states = all_states(6)
    energies = -np.array(list(itertools.product((-1, 1), repeat=7))) @ states[:, EDGES].prod(2).T
    chances = scipy.special.softmax(-beta * energies, axis=1)
    second, fourth = (np.einsum("sa,ab,sb", chances, (states @ states.T / 6) ** p, chances) / 128 for p in (2, 4))
    return (chances * energies).sum(1).mean() / 6, (3 - fourth / second**2) / 2


EXACT = np.transpose(list(map(exact_averages, BETAS)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def result(folder):
    return simulated(checkpoint=folder)


def test_samples_are_added_until_the_averages_have_their_errors(result):
    assert result.reached and result.samples > 64 and f" {result.samples} disorder" in result.protocol.remark
    assert 0.7 * 0.012 < result.estimates.energy.error.max() <= 0.012 and result.overlap.binder.error.max() <= 0.02
    assert_agrees(result.estimates.energy, EXACT[0], result.samples)
    assert_agrees(result.overlap.binder, EXACT[1], result.samples)
    assert "The overlap" in str(result)


def test_sample_n_is_drawn_from_the_key_folded_with_n(result):
    key, seen = jax.random.key(0), set()

    def noting(key):
        seen.add(tuple(jax.random.key_data(key).tolist()))
        return draw(key)

    assert pajax.simulate(key, noting, BETAS, errors={"overlap.binder": 1}).samples == 64
    assert seen == {tuple(jax.random.key_data(jax.random.fold_in(key, n)).tolist()) for n in range(64)}


def test_a_checkpoint_anneals_only_what_it_lacks_and_refuses_another_disorder(result, folder):
    def written_anew():
        return [path.name for path in folder.glob("*/samples-*.npz") if path.stat().st_mtime > 0]

    next(folder.glob("*/samples-32.npz")).write_bytes(b"cut")
    for path in folder.glob("*/samples-*.npz"):
        os.utime(path, (0, 0))
    with pytest.warns(UserWarning, match="annealed again"):
        again = simulated(checkpoint=folder)
    assert written_anew() == ["samples-32.npz"]
    np.testing.assert_array_equal(again.overlap.binder.value, result.overlap.binder.value)
    with pytest.raises(ValueError, match="different"):
        pajax.simulate(
            jax.random.key(0),
            lambda key: pajax.ising(EDGES, jax.random.normal(key, (7,))),
            BETAS,
            errors=ERRORS,
            checkpoint=folder,
        )
    late = jax.random.key_data(jax.random.fold_in(jax.random.key(0), 70))

    def one_changed(key):
        return pajax.ising(EDGES, np.arange(7.0)) if (jax.random.key_data(key) == late).all() else draw(key)

    with pytest.raises(ValueError, match=r"samples-64\.npz was made with different samples"):
        pajax.simulate(jax.random.key(0), one_changed, BETAS, errors=ERRORS, checkpoint=folder)
    assert simulated(checkpoint=folder).samples == result.samples and written_anew() == ["samples-32.npz"]


@pytest.mark.slow
def test_rare_disorder_is_waited_for_and_none_is_refused(monkeypatch):
    def rare(key):
        return pajax.ising(EDGES, np.append(np.ones(6), -1 if jax.random.uniform(key) < 0.04 else 1))

    found = pajax.simulate(jax.random.key(3), rare, BETAS, errors={"energy": 0.1}, progress=False)
    energies = [pajax.exact.solve(pajax.ising(EDGES, [*[1] * 6, last]), BETAS).energy for last in (1, -1)]
    assert found.reached and found.samples > 200
    assert_agrees(found.estimates.energy, 0.96 * energies[0] + 0.04 * energies[1], 16)
    monkeypatch.setattr(drawn_samples, "_LONGEST_DRAWING", 0)
    with pytest.raises(ValueError, match="same sample for 64 keys"):
        pajax.simulate(jax.random.key(0), lambda key: pajax.ising(EDGES, 1), BETAS, errors=ERRORS)


def test_a_study_of_over_a_day_gives_the_samples_that_it_has():
    found = simulated({"energy": 1e-7})
    assert not found.reached and found.samples >= 32 and found.seconds_missing > 24 * 3600
    assert_agrees(found.estimates.energy, EXACT[0], found.samples)


def test_a_hard_sample_gets_more_effort_and_is_never_dropped(result, monkeypatch):
    """The diagnosis doubts the first sample of each job, however large its run is."""

    def doubts(function, runs):
        hard = np.arange(len(runs))[:, None] == 0
        return np.broadcast_to(hard, runs.betas[:, 0].shape)

    monkeypatch.setattr(pieces, "for_each_sample", doubts)
    monkeypatch.setattr(pieces, "_FOR_HARD_SAMPLES", ((1, 1), (1, 2), (1, 3)))
    found = simulated({"overlap.binder": 1})
    assert found.samples == 64 and found.diagnosis.doubtful_samples == (0, 32) and "2 failed" in found.protocol.remark
    assert not found.reached and found.overlap.doubtful.all()


def test_groups_of_samples_give_the_same_mean_and_about_the_same_error():
    samples = list(map(draw, jax.random.split(jax.random.key(1), 90)))
    each = pajax.estimate(pajax.ensemble(jax.random.key(0), samples, [0, 0.3, 0.6], runs=1, population=64, sweeps=2))
    grouped = RunningMean(40)
    grouped.add(each)
    ours, theirs = (
        mean.derive(lambda a: a.mean("energy") ** 2) for mean in (grouped.result(), pajax.disorder_average(each))
    )
    np.testing.assert_allclose(ours.value, theirs.value)
    np.testing.assert_allclose(ours.error, theirs.error, rtol=4 / np.sqrt(2 * 39))


def test_the_magnetizations_length_in_a_glass_is_warned_of():
    model = pajax.spin_glass(pajax.random_couplings(jax.random.key(0), (8, 8)))
    with pytest.raises(UserWarning, match=r"overlap\.correlation_length"):
        pajax.simulate(jax.random.key(0), model, 1.0, errors={"correlation_length": 0.1})


SHARING = """
import sys, jax
if sys.argv[2]:
    jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2])
from pajax.simulation.pieces import Pieces
from tests.simulation.test_drawn_samples import simulated
own = Pieces._annealed
Pieces._annealed = lambda *given: print("piece", given[1], given[0]._attempts) or own(*given)
print("found", simulated(checkpoint=sys.argv[1] or None).overlap.binder)
"""


@pytest.mark.slow
@pytest.mark.parametrize("distributed", [False, pytest.param(True, marks=pytest.mark.long)])
def test_two_processes_share_the_samples_and_agree(result, tmp_path, distributed):
    with socket.create_server(("127.0.0.1", 0)) as free:
        where = ("", f"127.0.0.1:{free.getsockname()[1]}") if distributed else (tmp_path, "")
    outputs = [finished(process).splitlines() for process in [python(SHARING, *where, n) for n in range(2)]]
    made = [line for output in outputs for line in output if line.startswith("piece") and line[-1] != "1"]
    assert len(made) == len(set(made)) >= result.samples / 32
    assert all(f"found {result.overlap.binder}" in output for output in outputs)


@pytest.mark.slow
@pytest.mark.long
def test_two_errors_cover_the_exact_average():
    found = [simulated({"energy": 0.02, "overlap.binder": 0.03}, seed) for seed in range(1, 51)]
    each = [[result.estimates.energy, result.overlap.binder] for result in found]
    covered = [
        [abs(own.value - exact) < 2 * own.error for own, exact in zip(both, EXACT, strict=True)] for both in each
    ]
    print(np.mean(covered, axis=0))
    assert np.mean(covered) >= 0.88
