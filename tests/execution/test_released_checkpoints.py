"""Folders of each checkpoint version, the first from commit 8bd9228. Run 0 is finished, and run 1 is half way."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import pajax
from pajax.execution import budget, driver
from pajax.records.jobs import widened
from tests.io.formats.jobs import BETAS, CHECKPOINTS, JOBS, JOBS_2, KEY, MODELS, SMALL, checkpointed, planned
from tests.io.formats.write import numbers
from tests.reference import assert_identical

FORMATS = Path(__file__).parents[1] / "io/formats"
RELEASES = ["0.2.0", "0.3.0"]


@pytest.mark.parametrize("name", JOBS)
def test_checkpoints_of_version_1_resume_with_no_work_lost(name, tmp_path, monkeypatch):
    folder = shutil.copytree(FORMATS / f"checkpoint-1-{name}", tmp_path / "work")
    finished = pajax.load(next(folder.glob("finished-*")))
    with np.load(next(folder.glob("partial-*"))) as file:
        recorded = {name: file[f"[1]['{name}']"][0] for name in ("log_q", "rho_t", "families")}
        sums = file["[1]['_moments'].sums"][0]

    swept, advance = [], driver.Driver._advance
    monkeypatch.setattr(budget, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(driver.Driver, "_advance", lambda *a: swept.append(a[-2].sweeps[0]) or advance(*a))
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


def mostly_slow(names, *quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def place_of(name, release="0.2.0"):
    return FORMATS / release / name.replace(" ", "-")


def assert_is_kept(runs, finished):
    """Joining pads an old run's empty sample of single replicas, its unknown identities, and new columns."""
    finished = widened(finished, runs.system)
    assert not any(leaf.any() for leaf in jax.tree.leaves(runs.origin.identities))
    runs = dataclasses.replace(runs, origin=runs.origin._replace(identities=finished.origin.identities))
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
@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", [*MODELS, "microcanonical ising", "microcanonical potts"])
def test_runs_saved_by_a_release_open_whole(name, release):
    expected = json.loads(place_of("expected.json", release).read_text())[name]
    np.testing.assert_allclose(numbers(pajax.load(place_of(f"{name}.npz", release))), expected, rtol=1e-9)


@pytest.mark.parametrize("name", mostly_slow(MODELS, "ising"))
def test_runs_saved_by_0_2_0_extend_and_merge(name):
    warm, model = pajax.load(place_of(f"{name}.npz")), MODELS[name]
    cold = jax.device_get(pajax.extend(warm, model, BETAS[3:], sweeps=2, batch_size=1))
    assert_goes_on_from(cold, warm)
    np.testing.assert_allclose(cold.log_q[:, 3], next_log_q(model, warm, BETAS[3]), atol=1e-5)
    merged = pajax.merge(cold, pajax.ensemble(jax.random.fold_in(KEY, 9), model, BETAS, **SMALL))
    assert np.isfinite(pajax.estimate(merged).heat_capacity.value).all()


@pytest.mark.parametrize("lost", [False, True], ids=["whole", "without job.npz"])
@pytest.mark.parametrize("name", mostly_slow(CHECKPOINTS, "ising"))
@pytest.mark.parametrize("release", RELEASES)
def test_checkpoints_of_a_release_resume_with_no_work_lost(name, lost, release, tmp_path):
    folder = shutil.copytree(place_of(f"checkpoint {name}", release), tmp_path / "work")
    finished, partial = (pajax.load(next(folder.glob(f"{kind}-*"))) for kind in ("finished", "partial"))
    if lost:
        (folder / "job.npz").unlink()
    runs = jax.device_get(checkpointed(name, folder))
    assert_is_kept(runs[:1], finished)
    assert_goes_on_from(runs[1:], partial)
    assert not list(folder.glob("partial-*"))


def test_an_old_unfinished_run_is_not_given_to_another_model(tmp_path):
    folder = shutil.copytree(place_of("checkpoint ising"), tmp_path / "work")
    for path in (folder / "job.npz", *folder.glob("finished-*")):
        path.unlink()
    other = dataclasses.replace(MODELS["ising"], couplings=2 * MODELS["ising"].couplings)
    with pytest.raises(ValueError, match="different model parameters"):
        pajax.ensemble(KEY, other, BETAS, checkpoint=folder, **SMALL)
    assert len(list(folder.iterdir())) == 1


def test_a_released_plan_is_followed_with_no_new_work(tmp_path, monkeypatch):
    folder = shutil.copytree(place_of("plan", "0.3.0"), tmp_path / "work")
    monkeypatch.delattr(driver.Driver, "run_batch")
    result = planned(folder)
    saved = [pajax.load(path).log_q[0].tolist() for path in folder.glob("*/finished-*")]
    assert result.reached and sorted(result.runs.log_q.tolist()) == sorted(saved)
