"""What one can do with a result of `simulate`, and how it speaks."""

import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pajax
from tests.reference import assert_identical

KEY, MODEL = jax.random.key(0), pajax.ferromagnet((4, 4))
TEMPERATURES = [3.0, 300.0, 2.0]


def glass(key):
    return pajax.spin_glass(pajax.random_couplings(key, (4, 4)))


@pytest.fixture(scope="module")
def result():
    return pajax.simulate(KEY, MODEL, temperatures=TEMPERATURES, errors={"log_z": 0.01}, overlap=True, keep="all")


@pytest.fixture(scope="module")
def study():
    return pajax.simulate(KEY, glass, temperatures=[2, 1.5], errors={"overlap.binder": 0.1})


@pytest.fixture(scope="module")
def plane():
    grid = {"temperatures": [[2], [3]], "strengths": {"field": [0.1, 0.3]}}
    return pajax.simulate(KEY, MODEL, **grid, errors={"energy": 0.05})


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    plt.close("all")


USES = {
    "estimate": pajax.estimate,
    "weights": pajax.weights,
    "overlap": pajax.overlap,
    "merge": pajax.merge,
    "stack": pajax.stack,
    "reweight": lambda runs: pajax.reweight(runs, [0.4]),
    "distribution": lambda runs: pajax.distribution(runs, "energy", 0.4).probability,
    "density_of_states": pajax.density_of_states,
    "overlap_between": lambda runs: pajax.overlap_between(runs, 0.5, runs, 1 / 3),
    "draw": lambda runs: pajax.draw(KEY, runs, 5),
    "extend": lambda runs: pajax.extend(runs, MODEL, [0.6], sweeps=1),
    "plot.families": lambda runs: pajax.plot.families(runs).lines[0].get_ydata(),
    "plot.weights": lambda runs: pajax.plot.weights(runs).lines[0].get_ydata(),
    "plot.overlap": lambda runs: pajax.plot.overlap(runs).lines[0].get_ydata(),
    "plot.spins": lambda runs: pajax.plot.spins(runs).images[0].get_array().data,
}


@pytest.mark.parametrize("name", USES)
def test_a_result_stands_for_its_runs(result, name):
    assert_identical(USES[name](result), USES[name](result.runs))


def test_a_study_and_a_plane_give_what_they_hold_and_say_what_they_lack(study, plane):
    assert pajax.overlap(study) is pajax.disorder_average(study) is study.overlap
    assert pajax.estimate(plane) is plane.estimates and pajax.diagnose(plane) is plane.diagnosis
    with pytest.raises(ValueError, match="keeps only their averages"):
        pajax.reweight(study, [0.6])
    with pytest.raises(ValueError, match=r"has 2, one for each set of strengths: pass result.runs\[n\]"):
        pajax.draw(KEY, plane, 1)
    with pytest.raises(ValueError, match=r"use plot\.phase_diagram"):
        pajax.plot.thermodynamics(plane)


@pytest.mark.parametrize("name", ["result", "study", "plane"])
def test_a_saved_result_comes_back_whole(name, request, tmp_path):
    saved = request.getfixturevalue(name)
    pajax.save(tmp_path / "result.npz", saved)
    loaded = pajax.load(tmp_path / "result.npz")
    for part in ("estimates", "overlap", "runs"):
        assert_identical(getattr(loaded, part), getattr(saved, part))
    assert (str(loaded), loaded.protocol, loaded.samples) == (str(saved), str(saved.protocol), saved.samples)
    with np.load(tmp_path / "result.npz") as arrays:
        np.testing.assert_array_equal(arrays["estimates.energy.error"], saved.estimates.energy.error)


def test_a_saved_result_keeps_its_doubts(tmp_path):
    huge = pajax.Term(MODEL.edges, lambda s, t: 1e6 * np.pi - s * t)
    model = pajax.hamiltonian((4, 4), spins=(-1, 0, 1), terms={"bonds": huge})
    with pytest.warns(UserWarning, match="At the coldest step"):
        saved = pajax.simulate(KEY, model, temperatures=2, seconds=0.1, progress=False)
    pajax.save(tmp_path / "doubtful.npz", saved)
    loaded = pajax.load(tmp_path / "doubtful.npz")
    assert not loaded.reached and [each.kind for each in loaded.doubts] == [each.kind for each in saved.doubts] != []
    assert list(map(vars, loaded.diagnosis.findings)) == list(map(vars, saved.diagnosis.findings)) != []
    assert re.match(r"(From|At) T = \d", loaded.diagnosis.findings[0])


def test_temperatures_stay_temperatures(result, study, tmp_path):
    pajax.save(tmp_path / "runs.npz", result.runs)
    between = pajax.reweight(pajax.load(tmp_path / "runs.npz"), [0.4])
    for table, first_column in ((result, ["3", "300", "2"]), (study.overlap, ["2", "1.5"]), (between, ["2.5"])):
        assert [line.split()[0] for line in str(table).splitlines()][: 1 + len(first_column)] == [
            "temperature",
            *first_column,
        ]
    assert "from infinite temperature to T = 2 in" in " ".join(str(result.protocol).split())
    assert "at T = 2.5:" in str(pajax.distribution(result, "energy", 0.4))
    np.testing.assert_allclose(result.estimates.to_pandas()["temperature"], TEMPERATURES, 1e-6)
    with pytest.raises(ValueError, match="at the edge, T = 2:"):
        pajax.peak(result.estimates, lambda means: means.mean("magnetization"))


def test_a_plot_has_the_users_axis_and_a_legend_only_for_several_curves(result, study):
    ax = pajax.plot.thermodynamics(result, "energy")
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_legend()) == ("$T$", "log", None)
    np.testing.assert_allclose(ax.lines[0].get_data(), [[300, 3, 2], result.estimates.energy.value[[1, 0, 2]]], 1e-6)
    assert len(pajax.plot.thermodynamics(study, "energy", label="glass", ax=ax).get_legend().get_texts()) == 2
    ax = pajax.plot.thermodynamics(study, "energy", temperature=False)
    assert (ax.get_xlabel(), ax.get_xscale()) == (r"$\beta$", "linear")
    assert pajax.plot.overlap(study).get_title() == "$T$ = 1.5"


def test_two_equal_peaks_are_named(result):
    found = pajax.reweight(result, np.linspace(0.05, 0.45, 41))

    def two_peaks(means):
        return np.cos(10 * np.pi * (means.betas - 0.15)) + 1e-3 * (
            means.mean("energy") - found.energy.value.reshape(means.betas.shape[-1:])
        )

    with pytest.raises(ValueError, match=r"two peaks of about the same height, near T = 6\.667 and T = 2\.857"):
        pajax.peak(found, two_peaks)
    assert pajax.peak(found, two_peaks, window=(0.25, 0.45)).beta.value == pytest.approx(0.35, abs=1e-3)


@pytest.mark.parametrize(
    ("energy", "words"),
    [(lambda s, t: -s @ t, "of rotations with over-relaxation"), (lambda s, t: -((s @ t) ** 2), "of rotations")],
)
def test_the_protocol_names_over_relaxation_where_spins_have_a_field(energy, words):
    model = pajax.hamiltonian((4, 4), spins=pajax.unit_vectors(3), terms={"bonds": pajax.Term(MODEL.edges, energy)})
    assert model.sweeps_in_words() == f"Metropolis sweeps {words}"
