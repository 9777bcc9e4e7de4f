"""Folders of each checkpoint version, the first from commit 8bd9228. Run 0 is finished, and run 1 is half way."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import pajax
from pajax.execution import budget, driver
from tests.io.formats.jobs import JOBS, JOBS_2
from tests.reference import assert_identical

FORMATS = Path(__file__).parents[1] / "io/formats"


@pytest.mark.parametrize("name", JOBS)
def test_checkpoints_of_version_1_resume_with_no_work_lost(name, tmp_path, monkeypatch):
    folder = shutil.copytree(FORMATS / f"checkpoint-1-{name}", tmp_path / "work")
    finished = pajax.load(next(folder.glob("finished-*")))
    with np.load(next(folder.glob("partial-*"))) as file:
        recorded = {name: file[f"[1]['{name}']"][0] for name in ("log_q", "rho_t", "families")}
        sums = file["[1]['_moments'].sums"][0]

    swept, advance = [], driver.Driver._advance
    monkeypatch.setattr(budget, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(driver.Driver, "_advance", lambda *args: swept.append(args[-1].sweeps.sum()) or advance(*args))
    runs = jax.device_get(pajax.ensemble(**JOBS[name], checkpoint=folder))

    assert sum(swept) == 3 * 2
    np.testing.assert_array_equal(runs.log_q[0], finished.log_q[0])
    np.testing.assert_array_equal(runs._moments.sums[1, :3], sums)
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
    assert_identical(runs[:1], finished)
    np.testing.assert_array_equal(runs._moments.sums[1:, :3], partial._moments.sums)
    np.testing.assert_allclose(runs.log_q[1, :4], expected["log_q"], 1e-5)
