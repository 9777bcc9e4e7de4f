"""The overlap of two temperatures or two models, for chaos in temperature and in the bonds."""

import dataclasses
from typing import Any

import jax
import numpy as np

from pajax._arrays import concatenate_padded
from pajax._checks import finite_array, steps_at
from pajax.analysis import fields
from pajax.analysis.averaging.averages import Replicates
from pajax.analysis.averaging.doubts import doubtful_steps
from pajax.analysis.averaging.inputs import for_each_sample
from pajax.analysis.averaging.weighting import log_weights, normalised
from pajax.analysis.glasses import pair_sums
from pajax.analysis.glasses.overlaps import Overlap, as_overlap, of_sampled_pairs, with_pairs
from pajax.analysis.glasses.pair_averages import PairAverages, with_unseen_pair
from pajax.records.run import Run, RunsOrResult


def _last_steps(runs: Run, betas: np.ndarray, name: str) -> np.ndarray:
    """The step of each β. Where the schedule repeats a β, it is the last step of that ramp."""
    own = runs.betas[0]
    return np.searchsorted(own, own[steps_at(own, betas, name)], "right") - 1


def _of_sample(runs: Run, others: Run, betas: np.ndarray, other_betas: np.ndarray) -> Overlap:
    sides = runs, others
    masks = [side.origin.traits.occupied[0] for side in sides if side.system.diluted]
    system, occupied = dataclasses.replace(runs.system, diluted=bool(masks)), np.atleast_1d(np.all(masks, axis=0))
    steps = _last_steps(runs, betas, "beta"), _last_steps(others, other_betas, "other_beta")
    # Two runs with one key are not independent, whatever their models are.
    units = np.unique(np.vstack([side.origin.key for side in sides]), axis=0, return_inverse=True)[1].ravel()
    if not units.any():
        raise ValueError("overlap_between pairs different runs, and there is only one: use ensemble, or another key")
    ours, theirs = (normalised(log_weights(side, "free_energy"))[:, at] for side, at in zip(sides, steps, strict=True))
    weights = np.stack([np.vstack([ours, 0 * theirs]), np.vstack([0 * ours, theirs])])

    def at_point(point: int) -> tuple[np.ndarray, ...]:
        each = [jax.tree.map(lambda x, at=at: x[:, at[point]], s.pairs) for s, at in zip(sides, steps, strict=True)]
        pairs = jax.tree.map(lambda *leaves: concatenate_padded(leaves, 0), *each)
        generator = np.random.default_rng([*runs.origin.key[0], *(at[point] for at in steps)])
        sums = pair_sums.between_runs(pairs, weights[..., point], units, system, occupied, generator)
        one_replica = (weights[..., point].sum(0) ** 2 / pairs.sample_size).sum()
        return *of_sampled_pairs(sums, system, one_replica), one_replica / 2

    distribution, error, means, without, one_pair = map(np.stack, zip(*map(at_point, range(len(betas))), strict=True))
    chosen, without = runs.betas[0, steps[0]].astype(float), without.swapaxes(0, 1)
    whole, parts = (PairAverages(np.broadcast_to(chosen, x.shape[:-1]), x, system) for x in (means, without))
    marks = {
        name: mark(runs)[steps[0]] | mark(others)[steps[1]]
        for name, mark in (("doubtful", doubtful_steps), ("in_field", fields.in_field))
    }
    replicates = with_unseen_pair(Replicates(whole, parts), one_pair)
    return as_overlap(runs, steps[0], distribution, error, replicates, **marks)


def overlap_between(runs: RunsOrResult, beta: Any, other_runs: RunsOrResult, other_beta: Any) -> Overlap:
    """The overlap of a replica of `runs` at `beta` with one of `other_runs` at `other_beta`.

    The two may be the same runs, or those of two models on the same sites. Both need `overlap=True`. A pair never
    comes from one run, and carries the weights of both of its runs. Errors come from leaving out runs.

    Args:
        beta, other_beta: each one simulated beta, or equally many. `.betas` has the first.

    Example:
        >>> model = pajax.spin_glass(pajax.random_couplings(jax.random.key(1), (4, 4)))
        >>> runs = pajax.ensemble(jax.random.key(0), model, [0, 0.5, 1], runs=8, population=100, sweeps=5, overlap=True)
        >>> pajax.overlap_between(runs, 1, runs, [0, 0.5]).mean_square.value.shape
        (2,)
    """
    runs, other_runs = with_pairs(runs), with_pairs(other_runs)
    ours, theirs = runs.system, other_runs.system
    forms = [
        (s.size, s.values, s.labels, s.graph and s.graph.lattice, r.pairs.sample.shape[-1], r.shape[:-1])  # type: ignore[union-attr]
        for s, r in ((ours, runs), (theirs, other_runs))
    ]
    if forms[0] != forms[1]:
        raise ValueError(f"an overlap needs the same sites, spins and number of samples, got {runs} and {other_runs}")
    betas = [np.ravel(finite_array(name, each)) for name, each in (("beta", beta), ("other_beta", other_beta))]
    if len({len(each) for each in betas} - {1}) > 1:
        raise ValueError(
            f"beta and other_beta must be one number or equally many, got {len(betas[0])} and {len(betas[1])}"
        )
    samples: list[Run] = []
    for_each_sample(lambda sample: samples.append(sample), other_runs)
    return for_each_sample(lambda sample: _of_sample(sample, samples.pop(0), *np.broadcast_arrays(*betas)), runs)
