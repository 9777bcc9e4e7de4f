"""A study of many samples: the correlation length, stacking, averages part by part, hard samples and crossings."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import pajax
from pajax import Measurement
from pajax.records.identity import Identity
from pajax.records.parts import Origin
from pajax.records.samples import fingerprints, first_occurrences
from tests.reference import all_states, assert_agrees, assert_identical, boltzmann, bound, lattice_energies

KEY, BETAS = jax.random.key(0), np.linspace(0, 0.9, 7)
COUPLINGS = np.random.default_rng(0).normal(size=(40, 2, 3, 4))
SAMPLES = [pajax.spin_glass(couplings, update="heat_bath") for couplings in COUPLINGS]
OWN = {"first_row": lambda s, t: s[0] * t[0] * s[1] * t[1], "square": lambda s, t: (s * t).mean() ** 2}
OPTIONS = {"runs": 12, "population": 512, "sweeps": 4, "overlap": True, "structure_factor": True, "lean": True}
OPTIONS |= {"pair_observables": OWN, "overlap_samples": 512, "batch_size": 12}


@pytest.fixture(scope="module")
def runs():
    return jax.device_get(pajax.ensemble(KEY, SAMPLES, BETAS, **OPTIONS))


@functools.cache
def enumerated():
    """For each sample at the last beta: χ(0), χ(k) along both axes, and the first row's bond overlaps."""
    states, (x, y) = all_states(12), np.indices((3, 4)).reshape(2, -1)
    waves = np.array([0 * x, 2 * np.pi * x / 3, 2 * np.pi * y / 4])
    weights = np.array([boltzmann(lattice_energies(couplings, states), 0.9) for couplings in COUPLINGS])
    squares = np.einsum("ns,si,sj->nij", weights, states, states, optimize=True) ** 2
    chi = np.einsum("nij,kij->nk", squares, np.cos(waves[:, :, None] - waves[:, None])) / 12
    return chi, squares[:, range(4), range(4, 8)]


def length(chi):
    return np.sqrt(chi[..., 0] / chi[..., 2] - 1) / (2 * np.sin(np.pi / 4))


@pytest.mark.parametrize("pairs", ["within", "across"])
def test_the_correlation_length_and_pair_observables_match_enumeration(runs, pairs):
    found, (chi, bonds) = pajax.overlap(runs[:4], pairs=pairs, betas=[0.9]), enumerated()
    assert_agrees(found.structure_factor[:, 0], chi[:4, 1:], 12)
    assert_agrees(found.correlation_length[:, 0], length(chi[:4]), 12)
    assert_agrees(found.observables["first_row"][:, 0], bonds[:4], 12)
    assert_agrees(found.observables["square"][:, 0], chi[:4, 0] / 12, 12)
    assert found.correlation_length.error.max() < 0.05 and "first_row[3]" in found.table()
    assert_identical(found.derive(lambda a: 12 * a.mean_square), found.susceptibility)


def jackknife(function, values):
    without = np.array([function(np.delete(values, i, 0).mean(0)) for i in range(len(values))])
    return function(values.mean(0)), np.sqrt((len(values) - 1) * without.var(0))


def test_functions_of_disorder_averages_have_jackknife_errors(runs):
    each, estimates = pajax.overlap(runs), pajax.estimate(runs)
    mean = pajax.disorder_average(each)
    chi = np.concatenate([each.susceptibility.value[:, -1:], each.structure_factor.value[:, -1]], axis=1)
    found = mean.correlation_length[-1]
    np.testing.assert_allclose([found.value, found.error], jackknife(length, chi))
    assert abs(found.value - length(enumerated()[0].mean(0))) < found.error / 2

    both = np.stack([estimates.energy.value, each.link_overlap.value], axis=1)[..., -1]
    mixed = pajax.disorder_average({"e": estimates.energy, "q": each.link_overlap}, lambda a: a["e"] / a["q"])
    np.testing.assert_allclose([mixed.value[-1], mixed.error[-1]], jackknife(lambda a: a[0] / a[1], both))
    squared = pajax.disorder_average(estimates).derive(lambda a: a.mean("energy") ** 2)[-1]
    np.testing.assert_allclose([squared.value, squared.error], jackknife(np.square, both[:, 0]))


@pytest.mark.parametrize("analyse", [pajax.estimate, pajax.overlap, functools.partial(pajax.estimate, weights="equal")])
def test_part_by_part_is_all_at_once_and_no_sample_counts_twice(runs, analyse):
    whole = pajax.disorder_average(analyse(runs[:9]))
    parts = pajax.disorder_average(analyse(part) for part in (runs[:5], runs[5], runs[6:9]))
    for ours, theirs in zip(*map(jax.tree.leaves, (parts, whole)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12)
    with pytest.raises(ValueError, match="sample 3, in part 1, is sample 1 of part 0 again"):
        pajax.disorder_average([analyse(runs[:3, :6]), analyse(runs[1, 6:])])


def test_stack_merges_a_sample_that_comes_twice_or_refuses_it(runs, tmp_path):
    pajax.save(tmp_path / "part.npz", runs[2:5])
    assert_identical(pajax.stack(runs[0], runs[1:2], pajax.load(tmp_path / "part.npz")), runs[:5])
    assert_identical(pajax.stack(runs[:2, :5], runs[1, 5:], runs[0, 5:]), runs[:2])
    assert pajax.stack(runs[0, 0], runs[1, 0]).shape == (2, 1)
    for parts, cause in (
        ((runs[:2], runs[3], runs[1]), "run 0 of argument 2 is the same run as run 0 of argument 0"),
        ((runs[:2, :6], runs[1, 6:]), "the first sample has 6 run"),
        ((runs[0], dataclasses.replace(runs[1], betas=2 * runs[1].betas)), "different schedule"),
    ):
        with pytest.raises(ValueError, match=cause):
            pajax.stack(*parts)
    with pytest.raises(ValueError, match="would count twice"):
        pajax.diagnose([runs[:2], runs[1]])
    assert np.isnan(pajax.overlap(pajax.load(tmp_path / "part.npz"), pairs="across").observables["square"].value).all()


def origin_with(couplings):
    return Origin._make([None] * len(Origin._fields))._replace(identity=Identity({"couplings": couplings}, None, None))


def test_fingerprints_forgive_rounding_but_not_one_changed_bond():
    for seed in range(20):
        generator = np.random.default_rng(seed)
        couplings = generator.normal(size=(50, generator.integers(20, 3000))).astype(np.float32)
        flipped = couplings * np.where(abs(couplings) == abs(couplings).max(1, keepdims=True), -1, 1)
        rounded = np.nextafter(couplings, np.float32(9))
        parts = [fingerprints(origin_with(c)) for c in (couplings, flipped, rounded[::-1])]
        assert first_occurrences(parts).tolist() == [*range(100), *range(49, -1, -1)]


def test_energy_and_link_overlap_show_poor_equilibration_of_gaussian_samples(runs):
    assert "pass the test of Katzgraber" in pajax.diagnose(iter([runs[:15], runs[15:]])).summary
    assert "Katzgraber" not in pajax.diagnose(runs[:9]).summary
    # The populations of half the beta, as if they lagged behind.
    lagging = dataclasses.replace(runs, betas=2 * runs.betas)
    first, *others = pajax.diagnose(lagging).findings
    assert first.kind == "link_test" and "fail the test of Katzgraber" in first
    traits = runs.origin.traits._replace(couplings=np.sign(runs.origin.traits.couplings))
    bimodal = dataclasses.replace(lagging, origin=runs.origin._replace(traits=traits))
    assert list(pajax.diagnose(bimodal).findings) == others


@pytest.mark.slow
def test_doubtful_samples_are_annealed_afresh_and_none_is_dropped(runs):
    poor = pajax.ensemble(KEY, SAMPLES[2:4], BETAS, **OPTIONS | {"population": 16, "sweeps": 0})
    mixed = pajax.stack(runs[:2], poor, runs[4])
    assert pajax.diagnose(mixed).doubtful_samples == (2, 3)
    mended = pajax.reanneal(jax.random.key(1), mixed, SAMPLES[:5], population=512, sweeps=4, batch_size=12)
    assert_identical(mended[np.array([0, 1, 4])], runs[np.array([0, 1, 4])])
    assert_identical(mended[2:4], pajax.ensemble(jax.random.key(1), SAMPLES[2:4], BETAS, **OPTIONS))
    assert pajax.diagnose(mended).ok
    assert_identical(pajax.reanneal(KEY, mended, SAMPLES[:5], population=9, sweeps=1), mended)
    with pytest.raises(ValueError, match="not the one that the runs were made with"):
        pajax.reanneal(KEY, mixed, SAMPLES[1:6], population=512, sweeps=4)
    with pytest.raises(ValueError, match="numbers below 5"):
        pajax.reanneal(KEY, mixed, SAMPLES[:5], population=512, sweeps=4, samples=[7])


@pytest.mark.slow
def test_lean_runs_with_pair_observables_are_extended_and_checkpointed(runs, tmp_path):
    warm = pajax.ensemble(KEY, SAMPLES[:1], BETAS[:4], keep="all", checkpoint=tmp_path / "work", **OPTIONS)
    assert_identical(pajax.extend(warm, SAMPLES[:1], BETAS[4:], sweeps=4, keep=None, batch_size=12), runs[:1])
    pajax.save(tmp_path / "warm.npz", warm)
    with pytest.raises(ValueError, match="pass those again"):
        pajax.extend(pajax.load(tmp_path / "warm.npz"), SAMPLES[:1], [1], sweeps=4)
    other = OPTIONS | {"pair_observables": OWN | {"square": lambda s, t: (s * t).mean()}}
    with pytest.raises(ValueError, match="different model parameters"):
        pajax.ensemble(KEY, SAMPLES[:1], BETAS[:4], keep="all", checkpoint=tmp_path / "work", **other)
    with pytest.raises(ValueError, match="overlap=True too"):
        pajax.ensemble(KEY, SAMPLES[:1], BETAS, **OPTIONS | {"overlap": False})


@pytest.fixture(scope="module")
def curve(runs):
    example = pajax.overlap(runs[0])

    def with_length(side, values, error):
        system = dataclasses.replace(runs.system, graph=pajax.ferromagnet((side, side)).graph)
        replicates = dataclasses.replace(
            example.replicates, parts=dataclasses.replace(example.replicates.parts, system=system)
        )
        found = Measurement(side * values, np.full(7, side * error))
        return dataclasses.replace(example, correlation_length=found, replicates=replicates)

    return with_length


def test_the_error_of_a_crossing_is_its_scatter(curve):
    noise = np.random.default_rng(0).normal(0, 0.01, (400, 2))
    lines = [(curve(4, 0.6 + (BETAS - 0.5) + a, 0.01), curve(8, 0.6 + 2 * (BETAS - 0.5) + b, 0.01)) for a, b in noise]
    found = [pajax.crossing(large, small) for small, large in lines]
    for name, exact in (("beta", 0.5), ("temperature", 2), ("value", 0.6)):
        pulls = np.array([(getattr(one, name).value - exact) / getattr(one, name).error for one in found])
        assert abs(pulls.mean()) < bound(6) / 20 and abs(pulls.std() - 1) < bound(6) / 800**0.5
    ax = pajax.plot.scaling(lines[0], temperature=True)
    np.testing.assert_allclose(ax.lines[0].get_xydata()[-1], [1 / 0.9, 1 + noise[0, 0]], rtol=1e-6)


def test_curves_that_do_not_clearly_cross_give_no_confident_crossing(curve):
    small = curve(4, BETAS, 0.01)
    assert np.isnan(pajax.crossing(small, curve(8, 1.01 * BETAS - 0.005, 0.01)).beta.error)
    with pytest.raises(ValueError, match="does not overtake"):
        pajax.crossing(small, curve(8, BETAS - 0.1, 0.01))
    with pytest.raises(ValueError, match="two sizes"):
        pajax.crossing(small, small)
