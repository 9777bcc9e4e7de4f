"""Plain, slow answers to test against, and the statistical bounds."""

import contextlib
import functools
import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from pajax._arrays import float_dtype, stacked
from pajax._xla import compiler_options
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.discrete import xla_discrete
from pajax.execution import devices
from pajax.io.probes import Probed
from pajax.methods.options import Options
from pajax.methods.samples import checked_model

ROOT = Path(__file__).parent.parent

# The chance that a correct program fails one statistical assertion.
FALSE_ALARM = 1e-4


def data_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public reference file {name} is not in ../shared/data")
    return path


def bound(comparisons, runs=10**9):
    """In standard errors estimated from `runs` runs, with Bonferroni's correction."""
    return scipy.stats.t.isf(FALSE_ALARM / 2 / comparisons, runs - 1)


def deviations(measurement, exact):
    with np.errstate(all="ignore"):
        return (measurement.value - exact) / measurement.error


class Alarm(AssertionError):
    """A deviation that chance could have made, though hardly ever."""


def assert_below(deviation, limit):
    assert not np.isnan(deviation + limit).any(), (deviation, limit)
    if not np.all(deviation < limit):
        raise Alarm(f"{deviation} is not below {limit}")


def assert_agrees(measurement, exact, runs):
    found = deviations(measurement, exact)
    assert_below(np.abs(found), bound(np.size(found), runs))


def assert_thermodynamics(estimates, exact, runs, steps=slice(1, None)):
    for name in ("log_z", "energy", "heat_capacity"):
        assert_agrees(getattr(estimates, name)[..., steps], getattr(exact, name)[..., steps], runs)


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for (place, ours), theirs in zip(jax.tree.leaves_with_path(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(ours, theirs, err_msg=jax.tree_util.keystr(place), strict=True)


def all_states(spins):
    """State i has spin j down where bit j of i is set."""
    return 1 - 2 * (np.arange(2**spins)[:, None] >> np.arange(spins) & 1)


def lattice_energies(couplings, states):
    spins = states.reshape(len(states), *couplings.shape[1:])
    bonds = sum(couplings[a] * spins * np.roll(spins, -1, a + 1) for a in range(len(couplings)))
    return -bonds.reshape(len(states), -1).sum(1)


def graph_energies(edges, couplings, fields, states):
    return -sum(j * states[:, a] * states[:, b] for (a, b), j in zip(edges, couplings, strict=True)) - states @ fields


def boltzmann(energies, beta):
    return scipy.special.softmax(-beta * energies)


def chi_square_p(states, probabilities):
    if not probabilities[states].all():
        return 0
    states, probabilities = np.cumsum(probabilities > 0)[states] - 1, probabilities[probabilities > 0]
    rare = probabilities * len(states) < 10
    observed, expected = np.bincount(states, minlength=len(rare)), probabilities * len(states)
    pooled = [
        np.append(values[~rare], values[rare].sum())[: None if rare.any() else -1] for values in (observed, expected)
    ]
    return scipy.stats.chisquare(*pooled).pvalue


def assert_boltzmann(states, probabilities):
    assert chi_square_p(states, probabilities) > FALSE_ALARM


def prepared(model, population=1024, path=None):
    """The model as the loop gets it, and its settings."""
    model = checked_model(model)
    return model, Options(population=population, sweeps=0).settings(stacked([model]), path)


def known(model):
    """What its runs would record, to tell it from other models."""
    return jax.device_get(jax.jit(Probed.of_model)(checked_model(model), np.ones(3, float_dtype())))


def same_model(first, second):
    """As a merge or a checkpoint judges what `known` gives."""
    return first.matches(second)


def xla_kernel(model, population=1024):
    model = checked_model(model)
    return xla_discrete(stacked([model]), {}, model.system(), population).kernel


def assert_sound_plan(model):
    """Each site is visited once, and never together with one that shares a term."""
    model = checked_model(model)
    plan, visited = xla_kernel(model).plan, []
    for group in plan.groups:
        for block, slots in enumerate(group.slots):
            for links in group.links:
                assert not any(np.isin(others[block][links.rows[block] >= 0], slots).any() for others in links.others)
            visited += [slot for slot in slots if plan.slot_of_site[plan.site_of_slot[slot]] == slot]
    assert sorted(plan.site_of_slot[visited]) == list(range(model.num_spins))
    return plan


def kernels_of(model, population=1024):
    kernel = xla_kernel(model, population)
    names = [
        type(method).__name__ if isinstance(method, tuple) else method for method in getattr(kernel, "methods", [])
    ]
    return set(names or [type(kernel).__name__])


def as_words(codes, states):
    """Stored replicas."""
    codes = np.pad(codes, ((0, 0), (0, -codes.shape[1] % 32))).reshape(len(codes), -1, 32)
    planes = [(codes >> plane & 1) @ 2 ** np.arange(32) for plane in range((states - 1).bit_length())]
    return np.concatenate(planes, 1).astype(np.uint32)


def sweeper(model, count, path=None):
    """From stored replicas, β and θ to the plain states after the sweeps, and what those measured."""
    (model, settings), everyone = prepared(model, count, path), np.arange(count)
    engine = settings.engine

    @functools.partial(jax.jit, compiler_options=compiler_options())
    def move(stored, beta, sweeps):
        replicas = engine.advance(
            model, jax.random.key(0), engine.restore(model, stored), everyone, beta, Sweeps(sweeps)
        )
        return engine.take(replicas, everyone), replicas.measured

    def moved(stored, beta, sweeps):
        stored, measured = jax.device_get(move(stored, float_dtype().type(beta), sweeps))
        return settings.system.plain(stored), measured

    return moved


def python(script, *arguments, **environment):
    """Start a fresh interpreter on a script."""
    command = [sys.executable, "-c", script, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finished(process, status=0, timeout=600):
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def memory_maps():
    maps = Path("/proc/self/maps")
    return maps.read_bytes().count(b"\n") if maps.exists() else 0


def release_programs(most_maps=30_000):
    """The tests' own programs hold hundreds of memory maps each, and Linux ends a process that has 65,530."""
    if memory_maps() >= most_maps:
        jax.clear_caches()
        devices._compiled.cache_clear()
        gc.collect()


@contextlib.contextmanager
def compiled_programs():
    """The names of those that are compiled meanwhile, or read from the cache on disk."""
    names = []

    def note(event, seconds, fun_name=None, **_):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def words_by_replica(packed):
    """A whole population as `(replicas, words)`."""
    return packed.transpose(0, 3, 2, 1).reshape(-1, packed.shape[1])
