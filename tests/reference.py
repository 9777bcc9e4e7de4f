"""Plain, slow answers to test against, and the statistical bounds."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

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


def assert_agrees(measurement, exact, runs):
    found = deviations(measurement, exact)
    assert np.all(np.abs(found) < bound(np.size(found), runs)), found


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


def assert_sound_plan(graph):
    plan, visited = graph.plan, []
    for group in plan.groups:
        for block, slots in enumerate(group.slots):
            assert not np.isin(group.neighbours[block][group.bonds[block] >= 0], slots).any()
            visited += [slot for slot in slots if plan.slot_of_site[plan.site_of_slot[slot]] == slot]
    assert sorted(plan.site_of_slot[visited]) == list(range(graph.num_spins))
    return plan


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
