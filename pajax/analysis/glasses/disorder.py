"""Averages over disorder samples, and the samples' hardness."""

import dataclasses
import itertools
import operator
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from pajax._arrays import AnyArray, PyTree
from pajax._checks import steps_at
from pajax.analysis.averaging.averages import Replicates
from pajax.analysis.averaging.inputs import for_each_sample, refuse_repeated_samples
from pajax.analysis.averaging.jackknife import trailing
from pajax.analysis.averaging.measurement import PROVENANCE, Measurement
from pajax.analysis.fields import unknown_where
from pajax.analysis.glasses.overlaps import Overlap
from pajax.analysis.thermal.estimates import Estimates
from pajax.measurements.structure_factor import correlation_length
from pajax.records.columns import AMPLITUDES
from pajax.records.run import HoldsRuns, Run, RunsOrResult, checked_runs
from pajax.records.sameness import agree, same_path
from pajax.records.samples import differing_constant


class _Spread(NamedTuple):
    """The mean and the scatter of an array over the samples so far."""

    samples: int
    mean: np.ndarray
    squares: np.ndarray  # of the deviations, summed
    noise: np.ndarray  # the squares of the samples' own errors, summed

    @classmethod
    def of(cls, values: Any) -> "_Spread":
        values, errors = (values.value, values.error) if isinstance(values, Measurement) else (values, 0)
        values = np.asarray(values, float)
        noise = (np.broadcast_to(errors, values.shape) ** 2).sum(0, dtype=float)
        return cls(len(values), values.mean(0), len(values) * np.var(values - values[:1], axis=0), noise)

    def plus(self, other: "_Spread") -> "_Spread":
        samples = self.samples + other.samples
        between = (self.mean - other.mean) ** 2 * self.samples * other.samples / samples
        mean = (self.samples * self.mean + other.samples * other.mean) / samples
        return _Spread(samples, mean, self.squares + other.squares + between, self.noise + other.noise)

    def measured(self) -> Measurement:
        """The mean with its error. Samples that agree, as in their ground states, still have their own errors."""
        error = np.sqrt(self.squares / (self.samples * (self.samples - 1)))
        return Measurement(
            self.mean, np.where(error <= 1e-12 * abs(self.mean), np.sqrt(self.noise) / self.samples, error)
        )


def _whole(part: Any) -> bool:
    return isinstance(part, Measurement | _Spread)


def _over_samples(each: PyTree) -> Replicates:
    """The mean along axis 0, and the means that leave out one sample."""
    whole = jax.tree.map(lambda leaf: leaf.mean(0), each)
    return Replicates(whole, jax.tree.map(lambda mean, leaf: mean + (mean - leaf) / (len(leaf) - 1), whole, each))


def _joined(parts: list[PyTree]) -> PyTree:
    leaves = zip(*map(jax.tree.leaves, parts), strict=True)
    return jax.tree.unflatten(jax.tree.structure(parts[0]), [np.concatenate(same, dtype=float) for same in leaves])


def _of_measurements(parts: Iterable[Any], function: Callable[[Any], AnyArray] | None) -> Any:
    one_each = []

    def by_sample(measurement: Any) -> Measurement:
        if not isinstance(measurement, Measurement):
            raise TypeError(
                f"disorder_average takes the result of estimate or overlap, got {type(measurement).__name__}"
            )
        one_each.append(measurement.sample_axes == 0 or np.ndim(measurement.value) == 0)
        parts = np.broadcast_arrays(measurement.value, measurement.error)
        return Measurement(*(part[None] if one_each[-1] else part for part in parts))

    each = _joined([jax.tree.map(by_sample, part, is_leaf=lambda node: not isinstance(node, dict)) for part in parts])
    if any(len(leaf) < 2 for leaf in jax.tree.leaves(each)) and any(one_each):
        raise ValueError("the measurement has no axis of disorder samples: pass a list with one for each sample")
    if function is not None:
        return _over_samples(jax.tree.map(lambda part: part.value, each, is_leaf=_whole)).measure(function)
    return jax.tree.map(lambda leaf: _Spread.of(leaf).measured(), each, is_leaf=_whole)


def _form(result: Any) -> tuple:
    system = result.replicates.parts.system
    lattice = system.graph and system.graph.lattice
    return (
        type(result),
        system.kind,
        system.size,
        lattice,
        system.terms,
        system.observables,
        system.asked,
        system.pair_observables,
    )


class RunningMean:
    """The mean of samples' `Estimates` or `Overlap`s. It holds only a few numbers of each sample.

    With a limit on the `groups` that its jackknife leaves out, its memory does not grow with the samples at all.
    """

    def __init__(self, groups: int | None = None) -> None:
        self.samples, self._groups = 0, groups or sys.maxsize
        self._first: Any = None
        self._total: dict[str, Any] = {}
        self._sums: list[list[np.ndarray]] = []  # of each group
        self._constants: dict[str, np.ndarray] = {}

    @np.errstate(all="ignore")
    def add(self, part: Any) -> None:
        """Adds a result that has an axis of samples."""
        first = self._first = self._first or jax.tree.map(lambda leaf: np.array(leaf[0]), part)
        if not (agree(part.betas, first.betas) and same_path(part.strengths, first.strengths)):
            raise ValueError("the samples have different betas or strengths: reweight them to common ones first")
        whole, runs = part.replicates.whole, part.replicates.parts
        means = whole or jax.tree.map(lambda leaf: leaf.mean(part.betas.ndim - 1), runs)
        for own in zip(*jax.tree.leaves(means), strict=True):
            if (group := self.samples % self._groups) == len(self._sums):
                self._sums.append([0.0] * len(own))  # type: ignore[list-item]
            self._sums[group] = [np.add(*pair, dtype=float) for pair in zip(self._sums[group], own, strict=True)]
            self.samples += 1
        for name, ours in (self._constants or first.constants).items():
            self._constants[name] = np.where((part.constants[name] == np.asarray(ours)[None]).all(0), ours, np.nan)
        public = {name: value for name, value in vars(part).items() if name not in PROVENANCE}
        public["unseen"] = jax.tree.leaves(part.replicates.unseen or means)
        spreads = jax.tree.map(_Spread.of, public, is_leaf=_whole)
        self._total = jax.tree.map(_Spread.plus, self._total, spreads, is_leaf=_whole) if self._total else spreads

    def _replicates(self) -> Replicates:
        form, counts = (
            jax.tree.structure(self._first.replicates.parts),
            np.bincount(np.arange(self.samples) % self._groups),
        )

        def without_each(sums: np.ndarray, mean: np.ndarray) -> np.ndarray:
            own = trailing(counts, sums)
            return np.moveaxis(mean + (own * mean - sums) / (self.samples - own), 0, self._first.betas.ndim - 1)

        sums = list(map(np.stack, zip(*self._sums, strict=True)))
        means, unseen = [each.sum(0) / self.samples for each in sums], [each.mean for each in self._total["unseen"]]
        whole, parts, unseen = (
            jax.tree.unflatten(form, x) for x in (means, list(map(without_each, sums, means)), unseen)
        )
        return Replicates(whole, parts, unseen=unseen)

    @np.errstate(all="ignore")
    def result(self) -> Any:
        total = {name: spreads for name, spreads in self._total.items() if name != "unseen"}
        return _mean_of(self._first, total, self._replicates(), self._constants)


def _of_results(parts: Iterable[Any]) -> Any:
    mean, forms, prints, uniform = RunningMean(), set[tuple](), [], []
    for number, part in enumerate(parts):
        if not isinstance(part, Estimates | Overlap) or len(forms := forms | {_form(part)}) > 1:
            raise ValueError(f"part {number} is of another system than the first, or has other observables")
        if part.betas.ndim == 1 and np.isinf(part.fingerprint).any():
            raise ValueError("the result has no axis of disorder samples: it is an average over them already")
        mean.add(part := jax.tree.map(lambda leaf: np.asarray(leaf)[None], part) if part.betas.ndim == 1 else part)
        uniform.append(part.constants)
        prints.append(np.reshape(part.fingerprint, (-1, part.fingerprint.shape[-1])))
    refuse_repeated_samples(prints)
    if parameter := differing_constant(uniform):
        warnings.warn(f"these are different models and no disorder samples: they differ in {parameter}", stacklevel=3)
    return mean.result()


def _mean_of(first: Any, total: dict[str, Any], replicates: Replicates, constants: dict[str, np.ndarray]) -> Any:
    def averaged(example: Any, spread: _Spread) -> Any:
        return spread.measured() if isinstance(example, Measurement) else spread.mean

    fields = jax.tree.map(averaged, {name: vars(first)[name] for name in total}, total, is_leaf=_whole)
    fields |= {
        "betas": first.betas,
        "strengths": first.strengths,
        **{name: fields[name] > 0 for name in ("doubtful", "in_field")},
    }
    fields["constants"] = dict(constants)
    mean = type(first)(**fields, replicates=replicates, fingerprint=np.full(first.fingerprint.shape, np.inf))
    if isinstance(mean, Estimates):
        if not replicates.whole.system.structure_factor:
            return mean
        ratios: Any = {"correlation_length": mean.derive(correlation_length)}
    else:
        ratios = {name: mean.derive(operator.attrgetter(name)) for name in ("binder", "correlation_length")}
        ratios["distribution_error"] = total["distribution"].measured().error
    if isinstance(mean, Overlap) or AMPLITUDES not in replicates.whole.system.columns:
        ratios |= unknown_where(mean.in_field, ratios, "correlation_length")
    return dataclasses.replace(mean, **ratios)


def results_in(given: Any) -> Any:
    """The overlap or the estimates of a result of `simulate`, whichever it aimed at. Anything else passes through."""
    if not isinstance(given, HoldsRuns):
        return given
    return given.overlap if given.aimed_at_the_overlap else given.estimates


def disorder_average(result: Any, function: Callable[[Any], AnyArray] | None = None) -> Any:
    """The plain mean over samples of `estimate(runs)`, `overlap(runs)`, a `Measurement` of them or a dict of those.

    Errors are sample-to-sample errors, which include each sample's own noise. Correlation lengths and the
    spin-glass Binder ratio are formed from the averaged moments; everything else is the mean of the samples'
    values. `derive` of the result gives any function of the disorder averages.

    Args:
        result: or a list or generator of results for different samples, such as one a file, or `[a.energy, b.energy]`.
            They are read one at a time. A sample whose `Estimates` or `Overlap` come twice is refused.
            A result of `simulate` stands for its `.estimates`, or for its `.overlap` if its errors aimed at that.
        function: gives `function(means)` with its jackknife error over samples. It is also
            called with an extra leading axis.
    """
    if isinstance(result, HoldsRuns) and result.runs is None:  # it has drawn its samples, and averaged them
        return results_in(result) if function is None else results_in(result).derive(function)
    single = isinstance(result, Estimates | Overlap | Measurement | dict | HoldsRuns)
    if not single and (isinstance(result, Run) or not isinstance(result, Iterable)):
        raise TypeError(f"disorder_average takes the result of estimate or overlap, got {type(result).__name__}")
    parts = map(results_in, [result] if single else result)
    if (first := next(parts, None)) is None:
        raise ValueError("result is empty: there is no sample to average")
    with np.errstate(all="ignore"):
        if not isinstance(first, Estimates | Overlap):
            return _of_measurements(itertools.chain([first], parts), function)
        if single and first.betas.ndim < 2:
            raise ValueError("the result has no axis of disorder samples: pass ensemble a list of models")
        mean = _of_results(itertools.chain([first], parts))
        return mean if function is None else mean.derive(function)


class Hardness(NamedTuple):
    rho_t: np.ndarray  # (samples,): the mean over runs
    ranking: np.ndarray  # the samples' numbers, the hardest first


def hardness(runs: RunsOrResult, *, beta: float | None = None) -> Hardness:
    """Rank disorder samples by their mean ρ_t at one of the simulated betas, by default the last."""
    if len((runs := checked_runs(runs)).shape) != 2:
        raise ValueError(f"runs must have shape (samples, runs), got {runs.shape}: pass ensemble a list of models")

    def mean_rho_t(sample: Run) -> np.ndarray:
        return sample.rho_t[:, -1 if beta is None else steps_at(sample.betas[0], beta)].mean(dtype=float)

    rho_t = for_each_sample(mean_rho_t, runs)
    return Hardness(rho_t, np.argsort(-rho_t, kind="stable"))
