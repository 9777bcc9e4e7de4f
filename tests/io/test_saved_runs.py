import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import pajax
from pajax.analysis.thermal.estimates import heat_capacity
from tests.reference import assert_identical, assert_thermodynamics, data_file

FORMATS = Path(__file__).parent / "formats"
MODEL = pajax.ferromagnet((4, 4))
BETAS = np.linspace(0, 0.6, 4)


@pytest.fixture(scope="module")
def small():
    return pajax.ensemble(jax.random.key(0), MODEL, BETAS, runs=2000, population=16, sweeps=1, overlap=True)


@pytest.fixture(scope="module")
def large():
    options = {"population": 300, "sweeps": 3, "overlap": True, "resampling": "nearest_integer"}
    return pajax.ensemble(jax.random.key(1), MODEL, BETAS, runs=100, **options)


def test_round_trip_at_exactly_the_given_path(large, tmp_path):
    for runs in (large, large[0], large[np.arange(6).reshape(2, 3)]):
        pajax.save(tmp_path / "runs", runs)
        assert_identical(pajax.load(str(tmp_path / "runs")), runs)
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]
    with np.load(tmp_path / "runs", allow_pickle=False) as file:
        assert file["format_version"] == 5 and (file["sweeps"] == 3).all() and file["key"].shape == (2, 3, 2)
        assert json.loads(file["description"].item())["pajax_version"] == pajax.__version__


@pytest.mark.parametrize("name", ["spins", "target"])
def test_files_of_format_version_1_still_open_whole(name, tmp_path):
    runs = pajax.load(FORMATS / f"version-1-{name}.npz")
    estimates, expected = pajax.estimate(runs), json.loads((FORMATS / "version-1.json").read_text())[name]
    over_runs = dataclasses.replace(estimates.replicates, floor=None).measure(heat_capacity)
    found = [estimates.log_z.value[-1], over_runs.error[-1], pajax.reweight(runs, 0.3).energy.value[0]]
    found.append(
        pajax.overlap(runs).link_overlap.value[-1] if name == "spins" else estimates.observables["x"].value[-1, 1]
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    pajax.save(tmp_path / "again.npz", runs)
    with np.load(FORMATS / f"version-1-{name}.npz") as old, np.load(tmp_path / "again.npz") as new:
        for array in set(old.files) - {"description", "format_version"}:
            # The terms' energies are new columns.
            np.testing.assert_array_equal(new[array][tuple(map(slice, old[array].shape))], old[array])


def test_a_failed_write_keeps_the_old_file(large, tmp_path, monkeypatch):
    pajax.save(tmp_path / "runs.npz", large[0])

    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="No space left"):
        pajax.save(tmp_path / "runs.npz", large[1])
    assert_identical(pajax.load(tmp_path / "runs.npz"), large[0])
    assert len(list(tmp_path.iterdir())) == 1


def test_cut_foreign_and_newer_files(large, tmp_path):
    path = tmp_path / "runs.npz"
    pajax.save(path, large[:2])
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for length in (0, 1, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"cut short|empty"):
            pajax.load(path)
    for content, message in (
        ({"x": np.arange(3)}, r"not one that pajax\.save wrote"),
        (arrays | {"format_version": 6}, r"newer format version 6.*upgrade"),
        ({name: array for name, array in arrays.items() if name != "rho_t"}, "lacks 'rho_t'"),
        (arrays | {"rho_t": arrays["rho_t"][:1]}, "disagree"),
        (arrays | {"rho_t": np.array([{}])}, "not a pajax file"),
    ):
        np.savez(path, **content)
        with pytest.raises(ValueError, match=message):
            pajax.load(path)


def test_merged_runs_of_different_sizes_are_weighted_by_their_populations(small, large):
    merged, exact = pajax.merge(small, large[0], large[1:]), pajax.exact.solve(MODEL, BETAS)
    np.testing.assert_allclose(pajax.weights(merged)[[0, -1], 0], np.array([16, 300]) / 62_000)
    assert_thermodynamics(pajax.estimate(merged), exact, 100)
    assert_thermodynamics(pajax.reweight(merged, BETAS), exact, 16)
    for analysis in (pajax.estimate, lambda runs: pajax.overlap(runs, pairs="across")):
        assert analysis(merged[:50]).table() == analysis(small[:50]).table()
    assert pajax.estimate(merged[-1]).table() == pajax.estimate(large[-1]).table()
    assert_identical(pajax.merge(*large[:3]), large[:3])


def test_merge_says_why_it_refuses(small):
    first, other = small[0], jax.device_get(small[1])
    identity = other.origin.identity
    identity = identity._replace(parameters=identity.parameters | {"couplings": -identity.parameters["couplings"]})

    def with_system(**change):
        return dataclasses.replace(other, system=dataclasses.replace(other.system, **change))

    for second, message in (
        (small[:3], "run 0 of argument 1 is the same run as run 0 of argument 0"),
        (dataclasses.replace(other, betas=2 * other.betas), "different schedule"),
        (dataclasses.replace(other, origin=other.origin._replace(identity=identity)), "different model.*couplings"),
        (with_system(graph=pajax.ferromagnet((2, 8)).graph), "different model: a 2x8"),
        (with_system(pairing=None), "overlap=False"),
    ):
        with pytest.raises(ValueError, match=message):
            pajax.merge(first, second)


def test_a_real_paising_file(tmp_path):
    path = data_file("MSC_L64_R20000_run_0.dat")
    runs, table = pajax.read_paising(path, num_spins=4096), np.loadtxt(path)
    _, energy, heat_capacity, size, square, fourth, beta_f, entropy, population, _ = table[1:].T
    estimates = pajax.estimate(runs)
    for measured, expected in (
        (estimates.energy, energy),
        (estimates.heat_capacity, heat_capacity),
        (estimates.magnetization, size),
        (estimates.binder, 1 - fourth / (3 * square**2)),
        (estimates.log_z, -4096 * beta_f),
        (estimates.entropy, entropy),
    ):
        np.testing.assert_allclose(measured.value[1:], expected, rtol=1e-6)
        assert np.isnan(measured.error).all()
    np.testing.assert_array_equal(runs.population_size[0, 1:], population)
    assert np.isnan(runs.rho_t).all() and np.isnan(estimates.central_moment("magnetization", 3).value).all()
    pajax.save(tmp_path / "theirs.npz", runs)
    assert_identical(pajax.load(tmp_path / "theirs.npz"), runs)
    with pytest.raises(ValueError, match="same run"):
        pajax.read_paising(path, path, num_spins=4096)
    with pytest.raises(ValueError, match=r"line 2 .*num_spins=64"):
        pajax.read_paising(path, num_spins=64)


def write_paising(path, run):
    own, log_q = pajax.estimate(run), np.asarray(run.log_q, float)
    powers = [own.derive(lambda averages, p=p: averages.moment("magnetization", p)).value for p in (1, 2, 4)]
    columns = [own.betas, own.energy.value, own.heat_capacity.value, *powers, -own.log_z.value / 16, own.entropy.value]
    np.savetxt(path, np.transpose([*columns, run.population_size, log_q]))
    return path


def test_paising_files_are_weighted_like_our_own_runs(large, tmp_path):
    paths = [write_paising(tmp_path / f"{index}.dat", run) for index, run in enumerate(large[:9])]
    theirs, ours = pajax.read_paising(*paths, num_spins=16), pajax.estimate(large[:11])
    own = dataclasses.replace(large[9:11], pairs=None, system=dataclasses.replace(large.system, pairing=None))
    merged = pajax.merge(theirs, own)
    for name in ("log_z", "heat_capacity", "susceptibility", "binder"):
        for part in ("value", "error"):
            found, expected = (getattr(getattr(e, name), part)[1:] for e in (pajax.estimate(merged), ours))
            np.testing.assert_allclose(found, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="no energy histograms"):
        pajax.reweight(merged, [0.3])
    paths[0].write_text(paths[0].read_text()[:-60])
    with pytest.raises(ValueError, match=r"line 4 .*cut short"):
        pajax.read_paising(paths[0], num_spins=16)
