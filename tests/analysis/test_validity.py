"""Where a formula does not hold, there is the right value or a message."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import pajax
from pajax.cli import main
from tests.reference import assert_agrees

KEY, BETAS = jax.random.key(0), np.linspace(0, 1.75, 36)


@functools.cache
def annealed(side, coupling=1, kind="hypercubic", staggered=False):
    grid = pajax.lattice((side, side), kind=kind)
    model = pajax.ferromagnet(
        grid, coupling=coupling, order=np.cos(np.pi * grid.positions.sum(1)) if staggered else None
    )
    return jax.device_get(pajax.ensemble(KEY, model, 1.5 * BETAS, runs=12, population=256, sweeps=5, overlap=True))


@pytest.mark.slow
def test_what_no_replica_saw_has_an_error_that_covers_it():
    runs, exact = annealed(6), pajax.exact.solve(pajax.ferromagnet((6, 6)), 1.5 * BETAS)
    for found in (pajax.estimate(runs), pajax.estimate(runs[0]), pajax.estimate(runs, weights="equal")):
        frozen = found.heat_capacity.value < 1e-20
        assert frozen[-5:].all() and found.heat_capacity.error[0] == found.log_z.error[0] == 0
        for name in ("energy", "heat_capacity"):
            assert_agrees(getattr(found, name)[1:][frozen[1:]], getattr(exact, name)[1:][frozen[1:]], 12)
        assert all((getattr(found, name).error[1:] > 1e-9).all() for name in ("magnetization", "susceptibility"))
        assert found.heat_capacity.error[-1] < 0.2
    np.testing.assert_allclose(
        jax.jit(pajax.estimate)(runs).energy.error[-1], pajax.estimate(runs).energy.error[-1], 0.01
    )
    overlap = pajax.overlap(runs)
    assert (overlap.distribution_error > 0).all() and (overlap.mean_square.error > 1e-9).all()


def test_the_curves_of_two_samples_are_averaged_beta_by_beta():
    first, second = pajax.estimate(annealed(6)), pajax.estimate(annealed(6, -1))
    for pick in (lambda e: e.magnetization, lambda e: e.magnetization[3:], lambda e: e.central_moment("energy", 2)):
        mean = pajax.disorder_average([pick(first), pick(second)])
        np.testing.assert_allclose(mean.value, (pick(first).value + pick(second).value) / 2)
    both = pajax.estimate(pajax.stack(annealed(6), annealed(6, -1)))
    assert pajax.disorder_average([both.energy[0], both.energy[1]]).value.shape == BETAS.shape
    assert pajax.disorder_average(both.energy[:, -1]).error > 1e-9
    with pytest.raises(ValueError, match="no axis of disorder samples"):
        pajax.disorder_average(first.energy)


def test_uniform_parameters_are_no_disorder(tmp_path, capsys):
    for coupling in (1, -1):
        pajax.save(tmp_path / f"{coupling}.npz", annealed(6, coupling))
    assert main(["report", *map(str, tmp_path.iterdir())]) == 1
    assert "differ in couplings (-1 to 1)" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="no disorder samples"):
        pajax.disorder_average([pajax.estimate(annealed(6)), pajax.estimate(annealed(6, -1))])


@pytest.mark.slow
def test_only_sizes_of_one_model_that_orders_cross():
    def crossing(*both):
        return pajax.crossing(*(pajax.estimate(annealed(*model)) for model in both), "binder")

    assert 0.3 < crossing((6,), (12,)).beta.value < 0.53
    assert 0.3 < crossing(*((side, -1, "hypercubic", True) for side in (6, 12))).beta.value < 0.53
    for both, cause in (
        (((6, -1), (12, -1)), "shows no order"),
        (((6,), (12, -1)), "differ in their couplings"),
        (((6,), (12, 1, "triangular")), "differ in their lattice"),
    ):
        with pytest.raises(ValueError, match=cause):
            crossing(*both)


def log_density(thermal, x, beta):
    """At β = 1 in a field that grows, or without a field as β grows."""
    return -(x**2) / 2 - jnp.where(thermal, beta * x**2, -beta * x)


NAMES = {"energy": jnp.square, "magnetization": jnp.asarray, "never": lambda x: x > 9}
NAMES |= dict.fromkeys(("energy_error", "sample", "x", "x_error", "=1+1", "two\nlines\x1b[0m"), jnp.cos)


@functools.cache
def target_runs(thermal):
    density = Partial(log_density, np.bool_(thermal))
    move = pajax.random_walk(density, 1.0)
    target = pajax.Target(sample=jax.random.normal, log_density=density, move=move, observables=NAMES, size=4)
    return pajax.ensemble(KEY, target, np.linspace(0, 1, 11), runs=16, population=500, sweeps=3)


def test_an_energy_gives_a_heat_capacity_only_if_beta_multiplies_it():
    found = pajax.estimate(target_runs(True))
    assert_agrees(found.heat_capacity[-1], 2 / 9 / 4, 16)
    with pytest.warns(UserWarning, match="heat_capacity and susceptibility and entropy would need"):
        found = pajax.estimate(target_runs(False))
    assert np.isnan(found.heat_capacity.value).all() and np.isnan(found.entropy.value).all()
    assert_agrees(found.observables["magnetization"][-1], 1, 16)
    assert np.isnan(found.observables["never"].error).all()


def test_no_name_of_an_observable_takes_another_column_or_leaves_its_cell(tmp_path, capsys):
    found = pajax.estimate(target_runs(True)[np.arange(16).reshape(2, 8)])
    frame = found.to_pandas()
    np.testing.assert_array_equal(frame["energy_error"], found.energy.error.ravel())
    np.testing.assert_array_equal(frame["x_error"], found.observables["x"].error.ravel())
    assert frame.index.get_level_values("sample").tolist() == [0] * 11 + [1] * 11
    assert {"observables.energy_error", "observables.sample", "observables.x_error"} < set(found.to_xarray())
    assert len(found.table(width=1000).splitlines()) == 23 and "\x1b" not in found.table()
    pajax.save(tmp_path / "runs.npz", target_runs(True))
    assert main(["report", "--csv", str(tmp_path / "runs.npz")]) == 0
    header, *rows = capsys.readouterr().out.splitlines()
    assert len(rows) == 11 and "'=1+1" in header.split(",") and "\x1b" not in header


@pytest.mark.slow
def test_a_spread_too_small_for_32_bits_leaves_the_mean_finite():
    target = pajax.Target(
        sample=jax.random.bernoulli,
        log_density=lambda state, beta: 0.0,
        move=lambda key, state, beta: state,
        observables={"tiny": lambda state: jax.numpy.where(state, 1e-34, 1.00001e-34)},
    )
    run = pajax.anneal(jax.random.key(0), target, [0], population=64, sweeps=0)
    assert pajax.estimate(run).observables["tiny"].value == pytest.approx(1e-34, rel=1e-4, abs=0)
