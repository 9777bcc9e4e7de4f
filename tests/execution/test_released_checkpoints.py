"""Folders of each checkpoint version, the first from commit 8bd9228. Run 0 is finished, and run 1 is half way."""

import dataclasses
import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import pajax
from pajax.records.jobs import with_columns_of
from tests.execution.watching import watch_single_steps
from tests.io.formats.jobs import BETAS, JOBS, JOBS_2, KEY, MODELS, SMALL, annealed, checkpointed, planned
from tests.io.formats.write import numbers
from tests.reference import assert_agrees, assert_identical

FORMATS = Path(__file__).parents[1] / "io/formats"


@pytest.mark.parametrize("name", JOBS)
def test_checkpoints_of_version_1_resume_with_no_work_lost(name, tmp_path, monkeypatch):
    folder = shutil.copytree(FORMATS / f"checkpoint-1-{name}", tmp_path / "work")
    finished = pajax.load(next(folder.glob("finished-*")))
    with np.load(next(folder.glob("partial-*"))) as file:
        recorded = {name: file[f"[1]['{name}']"][0] for name in ("log_q", "rho_t", "families")}
        sums = file["[1]['_moments'].sums"][0]

    swept = []
    watch_single_steps(monkeypatch, lambda state, steps: swept.append(steps.sweeps[0]))
    runs = jax.device_get(pajax.ensemble(**JOBS[name], checkpoint=folder))

    assert sum(swept) == 3 * 2
    np.testing.assert_array_equal(runs.log_q[0], finished.log_q[0])
    np.testing.assert_array_equal(runs.moments.sums[1, :3, :, : sums.shape[-2]], sums)
    for record, values in recorded.items():
        np.testing.assert_array_equal(getattr(runs, record)[1, :3], values)
    # The next ln Q depends on the stored population alone, and on no random number.
    np.testing.assert_allclose(runs.log_q[1, :4], json.loads((FORMATS / "checkpoint-1.json").read_text())[name], 1e-5)
    assert runs.ok.all() and (np.diff(runs.families[1]) <= 0).all()
    assert not list(folder.glob("partial-*"))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "glass" else pytest.mark.slow) for name in JOBS_2]
)
def test_checkpoints_of_version_2_resume_with_no_work_lost(name, tmp_path):
    folder = shutil.copytree(FORMATS / f"checkpoint-2-{name}", tmp_path / "work")
    finished, partial = (pajax.load(next(folder.glob(f"{kind}-*"))) for kind in ("finished", "partial"))
    expected = json.loads((FORMATS / "checkpoint-2.json").read_text())[name]
    # These files are also the saved runs of format version 2.
    found = [pajax.estimate(finished).energy.value[-1], sum(leaf.sum() for leaf in jax.tree.leaves(finished.states))]
    np.testing.assert_allclose(found, expected["finished"], 1e-5)

    runs = jax.device_get(pajax.ensemble(**JOBS_2[name], checkpoint=folder))
    assert_is_kept(runs[:1], finished)
    np.testing.assert_array_equal(runs.moments.sums[1:, :3], partial.moments.sums)
    np.testing.assert_allclose(runs.log_q[1, :4], expected["log_q"], 1e-5)


def pinned(pattern, quick=""):
    """What the releases' folders hold. Only those with `quick` in their name are quick tests."""
    return [
        pytest.param(path, id=f"{path.parent.name}-{path.stem}", marks=[pytest.mark.slow] * (quick not in path.name))
        for path in sorted(FORMATS.glob(f"*.*.*/{pattern}"))
    ]


def job_of(path):
    """Its name in `jobs.py`."""
    return re.sub("(microcanonical|extended|umbrella)-", r"\1 ", path.stem.removeprefix("checkpoint-"))


def test_this_release_is_pinned():
    assert (FORMATS / pajax.__version__).is_dir()


def assert_is_kept(runs, finished):
    """Joining pads what an old run lacks: single replicas, identities, a lowest state and new columns."""
    if finished.best_energy is None:
        assert np.isposinf(runs.best_energy).all()
        runs = dataclasses.replace(runs, best_energy=None, best_state=None)
    finished = with_columns_of(finished, runs.system)

    def unpadded(new, old):
        own = new[tuple(map(slice, old.shape))]
        assert np.count_nonzero(own) == np.count_nonzero(new)
        return own

    identity = jax.tree.map(unpadded, runs.origin.identity, finished.origin.identity)
    runs = dataclasses.replace(runs, origin=runs.origin._replace(identity=identity))
    if (bins := runs.histogram) and not finished.histogram.sample.size:
        assert not bins.sample_blocks.any()
        empty = bins._replace(sample=bins.sample[:, :, :0], sample_blocks=bins.sample_blocks[:, :, :0])
        runs = dataclasses.replace(runs, histogram=empty)
    assert_identical(runs, finished)


def assert_goes_on_from(runs, earlier):
    """The records so far are kept, and the next weights are those of the stored population."""
    done = earlier.log_q.shape[-1]
    np.testing.assert_array_equal(runs.log_q[:, :done], earlier.log_q)
    np.testing.assert_array_equal(runs.rho_t[:, :done], earlier.rho_t)
    assert runs.ok.all() and runs.log_q.shape[-1] > done


def next_log_q(model, earlier, beta):
    energy = jax.vmap(jax.vmap(model.observables["energy"])) if isinstance(model, pajax.Target) else model.energy
    energies = np.asarray(energy(earlier.states), float)
    return np.log(np.exp(-(beta - earlier.betas[0, -1]) * energies).mean(1))


@pytest.mark.filterwarnings("ignore:the energy bins are too wide")
@pytest.mark.parametrize("path", pinned("*.npz"))
def test_runs_saved_by_a_release_open_whole(path):
    expected = json.loads(path.with_name("expected.json").read_text())[job_of(path)]
    np.testing.assert_allclose(numbers(pajax.load(path)), expected, rtol=1e-9)


@pytest.mark.parametrize("path", [case for case in pinned("*.npz", "ising") if case.values[0].stem in MODELS])
def test_runs_saved_by_a_release_extend_and_merge(path):
    warm, model = pajax.load(path), MODELS[path.stem]
    dwell = 2 if path.stem == "alloy" else 1
    cold = jax.device_get(pajax.extend(warm, model, BETAS[3:], sweeps=2, dwell=dwell, batch_size=1))
    assert_goes_on_from(cold, warm)
    np.testing.assert_allclose(cold.log_q[:, 3], next_log_q(model, warm, BETAS[3]), atol=1e-5)
    merged = pajax.merge(cold, annealed(path.stem, key=jax.random.fold_in(KEY, 9)))
    assert np.isfinite(pajax.estimate(merged).heat_capacity.value).all()


@pytest.mark.parametrize("lost", [False, True], ids=["whole", "without job.npz"])
@pytest.mark.parametrize("path", pinned("checkpoint-*", "checkpoint-ising"))
def test_checkpoints_of_a_release_resume_with_no_work_lost(path, lost, tmp_path):
    folder = shutil.copytree(path, tmp_path / "work")
    finished, partial = (pajax.load(next(folder.glob(f"{kind}-*"))) for kind in ("finished", "partial"))
    if lost:
        (folder / "job.npz").unlink()
    runs = jax.device_get(checkpointed(job_of(path), folder))
    assert_is_kept(runs[:1], finished)
    assert_goes_on_from(runs[1:], partial)
    assert not list(folder.glob("partial-*"))


def test_an_old_unfinished_run_is_not_given_to_another_model(tmp_path):
    folder = shutil.copytree(FORMATS / "0.2.0/checkpoint-ising", tmp_path / "work")
    for path in (folder / "job.npz", *folder.glob("finished-*")):
        path.unlink()
    other = dataclasses.replace(MODELS["ising"], couplings=2 * MODELS["ising"].couplings)
    with pytest.raises(ValueError, match="different model parameters"):
        pajax.ensemble(KEY, other, BETAS, checkpoint=folder, **SMALL)
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("path", pinned("plan*/"))
def test_a_released_plan_is_followed_and_only_its_checks_are_new(path, tmp_path):
    folder = shutil.copytree(path, tmp_path / "work")
    before = set(folder.glob("**/sample-*/*.npz"))
    result = planned(path.name, folder)
    assert result.reached and set(folder.glob("**/sample-*/*.npz")) == before
    expected = json.loads(path.with_name("plans.json").read_text())[path.name]
    np.testing.assert_allclose(result.estimates.energy.value, expected, 1e-9)


@pytest.mark.parametrize("path", pinned("results/*.npz"))
def test_results_saved_by_a_release_open_whole(path):
    result, expected = pajax.load(path), json.loads((path.parents[1] / "plans.json").read_text())[path.stem]
    np.testing.assert_array_equal(result.estimates.energy.value, expected)
    np.testing.assert_allclose(result.estimates.derive(lambda a: a.log_z).error, result.estimates.log_z.error)
    assert result.reached and "Reached" in str(result) and "population annealing" in result.protocol


@pytest.mark.slow
def test_a_released_plan_under_a_ceiling_goes_on_there(tmp_path):
    """It was stopped in its second run."""
    folder, model = shutil.copytree(FORMATS / "0.4.0/ceiling-plan", tmp_path / "work"), pajax.potts((2, 3), 3)
    first, begun = (pajax.load(next(folder.glob(f"*/{kind}-*"))) for kind in ("finished", "partial"))
    result = pajax.simulate(jax.random.key(0), model, [0.8], errors={"log_z": 0.1}, checkpoint=folder, progress=False)
    assert result.reached and "ceiling" in str(result.protocol)
    for old, new in zip((first, begun), result.runs.log_q, strict=False):
        np.testing.assert_array_equal(old.log_q[0, : len(new)], new[: old.log_q.shape[1]])
    assert_agrees(result.estimates.energy, pajax.exact.solve(model, [0.8]).energy, len(result.runs))
