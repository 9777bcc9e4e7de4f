import re

import numpy as np
import pytest

from experiments.paper import groups, overlaps, report, summaries
from pajax import Measurement
from tests.reference import ROOT, bound, finished, python


def test_halves_give_the_error_of_a_mean():
    values = np.random.default_rng(0).normal(size=(400, 50))
    ratios = groups.by_halves(lambda members: values[members].mean(0), 400).error * np.sqrt(400) / values.std(0)
    # A variance from 24 halves has a relative error of sqrt(2 / 23).
    assert abs((ratios**2).mean() - 1) < bound(1) * np.sqrt(2 / 23 / 50)


@pytest.mark.parametrize("count, size", [(240, 50), (60, 20), (7, 3), (5, 5), (5, 1)])
def test_groups_use_every_run_equally_often_and_none_twice(count, size):
    members = 3 * np.arange(count)
    drawn = groups.draw(members, size)
    used, times = np.unique(drawn, return_counts=True)
    assert drawn.shape[1] == size and (np.diff(np.sort(drawn)) > 0).all()
    assert np.array_equal(used, members) and np.ptp(times) == 0


@pytest.mark.parametrize("pool", [np.inf, 100])
def test_the_fit_finds_a_planted_exponent(pool):
    sizes = np.array([1, 2, 5, 10, 20])
    assert groups.fit_power(sizes, 3e-5 * (sizes**-0.4 - pool**-0.4), pool) == pytest.approx((3e-5, 0.4), rel=1e-4)


def test_verdicts():
    found = [report.number("", Measurement(*ours), 1, 0.1).verdict for ours in ((1.1, 0.1), (1.4, 0.1), (1.4, 0.2))]
    assert found == [report.AGREES, report.DIFFERS, f"{report.UNRESOLVED}; needs 4 times the work"]
    assert [report.below("", Measurement(value, 1), 0, "").verdict for value in (-3, 4, -1)] == found


@pytest.mark.parametrize("biases", [(-0.3, -0.1), (-0.3, 0.1)])
def test_the_bias_that_weights_remove_has_the_error_of_its_scatter(biases):
    generator, trials, size = np.random.default_rng(0), 400, 5

    def removed():
        single = generator.normal(biases[0], 0.05, (100, 1))
        grouped = single.reshape(-1, size, 1).mean(1) + generator.normal(biases[1] - biases[0], 0.005, (20, 1))
        found = {("within", m): overlaps.Found(None, Measurement(x, 0 * x)) for m, x in ((1, single), (size, grouped))}
        reference = Measurement(generator.normal(0, 0.01), 0.01)
        return overlaps.Overlaps(found, None, None, None).bias_removed(size, reference)

    values, errors = np.transpose([(each.value, each.error) for each in (removed() for _ in range(trials))])
    assert abs(values.mean() - 0.2) < bound(1) * values.std() / np.sqrt(trials)
    assert abs(values.var() / (errors**2).mean() - 1) < bound(1) * np.sqrt(2 / trials * (1 + 1 / 19))


def test_a_summary_keeps_the_distances_between_runs(tmp_path):
    values = 3000 + np.random.default_rng(0).normal(size=(30, 4))
    summaries.write(tmp_path / "pool.npz", {"log_q": values})
    read = summaries.read(tmp_path / "pool.npz")["log_q"]
    np.testing.assert_allclose(read - values[0], values - values[0], 2**-11, 1e-7)


def module(name):
    return f"import runpy; runpy.run_module('experiments.{name}', run_name='__main__', alter_sys=True)"


@pytest.mark.slow
def test_every_figure_of_the_paper_at_the_quick_size(tmp_path):
    finished(python(module("paper"), "--size", "quick", "--pools", tmp_path), timeout=2000)
    scripts = {path.stem for path in ROOT.glob("experiments/paper/figures/[a-z]*.py")}
    page = (tmp_path / "quick/reproduction-figures.md").read_text(encoding="utf-8")
    assert set(re.findall(r"figures/(\w+)\.png", page)) == scripts
    assert {path.stem for path in tmp_path.glob("quick/figures/*.png")} == scripts


@pytest.mark.slow
@pytest.mark.long
def test_the_coverage_of_the_exponents_prints_its_table():
    output = finished(python(module("paper.coverage"), "--pools", 2, "--runs", 200))
    assert len(re.findall(r"\| [efc] \| 0\.\d+ \|.* \| [0-2] \|", output)) == 3


@pytest.mark.slow
@pytest.mark.long
def test_the_first_of_the_other_fits_is_that_of_the_figure():
    exponents = re.findall(r"0\.\d+", finished(python(module("paper.other_fits"))))
    page = (ROOT / "docs/reproduction-figures.md").read_text(encoding="utf-8")
    assert len(exponents) == 32 and exponents[:4] == re.findall(r"θ = 2 \| \S+ \| (0\.\d+)", page)[:4]


@pytest.mark.slow
@pytest.mark.long
def test_shared_random_bits_leave_the_variance_of_log_z():
    output = finished(python(module("paper.shared_bits"), "--runs", 200))
    value, decimals, error = re.search(r"difference is (-?0\.(\d+))\((\d+)\)", output).groups()
    assert abs(float(value)) < bound(1, 200) * int(error) * 10.0 ** -len(decimals)


@pytest.mark.slow
@pytest.mark.long
def test_the_picture_of_the_weights_shows_the_bias_and_its_cure(tmp_path):
    output = finished(python(module("weights_picture"), tmp_path / "weights.png"))
    plain, weighted = (abs(float(pull)) for pull in re.findall(r"(\S+) errors from exact", output))
    assert weighted < bound(1) < plain and (tmp_path / "weights.png").exists()


@pytest.mark.slow
@pytest.mark.long
def test_the_benchmark_prints_its_ratios():
    output = finished(python(module("bench"), "--rounds", 1, "--only", "square", "overlap", "blackjax", "readme"))
    assert re.search(r"with the overlap / without \| \d", output) and re.search(r"ln Z \| \d", output)
    assert re.search(r"posterior \| \d", output)


@pytest.mark.slow
@pytest.mark.long
def test_the_spin_glass_study_at_the_quick_size_resumes(tmp_path):
    first, second = (finished(python(module("glass"), "--size", "quick", "--pools", tmp_path)) for _ in range(2))
    assert re.sub(r"[\d.]+ \|\n", "", first).endswith(re.sub(r"[\d.]+ \|\n", "", second)[-100:])
    value, error = re.search(r"\| 4 \| \d+ \| (0\.\d+)\((\d+)\)", second).groups()
    assert abs(float(value) - 0.6205) < bound(1, 64) * int(error) * 10.0 ** (2 - len(value))
    assert (tmp_path / "glass_crossing.png").exists()
