"""The estimators, each as a function of averages."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import jax
import numpy as np

from pajax._arrays import AnyArray, namespace
from pajax.analysis import fields
from pajax.analysis.averaging.averages import (
    PER_SPIN,
    Averages,
    Replicates,
    derived,
    error_sources,
    largest_of,
    replicates_of,
)
from pajax.analysis.averaging.doubts import doubtful_steps
from pajax.analysis.averaging.inputs import constants_of, fingerprint_of, path_of, real
from pajax.analysis.averaging.jackknife import as_units, ratio_without_each
from pajax.analysis.averaging.measurement import Measurement, Tabular
from pajax.analysis.averaging.weighting import log_weights, normalised, relative_log_z
from pajax.measurements.meter import Sampled
from pajax.measurements.meters import METERS, own_estimators
from pajax.records.columns import AMPLITUDES, FOR_DISTRIBUTION, HIDDEN, SIGNED, from_columns, term_column
from pajax.records.parts import PROBE_STATES
from pajax.records.run import Run
from pajax.records.system import ISING, System

SAMPLED = tuple(kind.name for kind in METERS if issubclass(kind, Sampled))


def energy(averages: Averages) -> AnyArray:
    return averages.mean("energy")


def heat_capacity(averages: Averages) -> AnyArray:
    return averages.betas**2 * averages.system.size * averages.central_moment("energy", 2)


def entropy(averages: Averages) -> AnyArray:
    return averages.betas * averages.mean("energy") + averages.log_z / averages.system.size


def magnetization(averages: Averages) -> AnyArray:
    return averages.mean("magnetization")


def susceptibility(averages: Averages) -> AnyArray:
    return averages.betas * averages.system.size * averages.central_moment("magnetization", 2)


def connected_susceptibility(averages: Averages) -> AnyArray:
    """N times the variance of m. With no field, and no record of the sign, ⟨m⟩ is 0 by symmetry."""
    size, recorded, xp = averages.system.size, averages.system.columns, namespace(averages)
    variance = averages.moment("magnetization", 2)
    if FOR_DISTRIBUTION in recorded and averages.system.values == ISING:
        variance = averages.central_moment(FOR_DISTRIBUTION, 2) / size**2
    if SIGNED in recorded:
        signed = averages.central_moment(SIGNED, 2).reshape(*variance.shape, -1).sum(-1)
        variance = xp.where(xp.isnan(signed), variance, signed)
    return averages.betas * size * variance


def binder(averages: Averages) -> AnyArray:
    return 1 - averages.moment("magnetization", 4) / (3 * averages.moment("magnetization", 2) ** 2)


def estimators(system: System) -> dict[Callable[[Averages], AnyArray], bool]:
    """All estimators, each with whether the runs recorded what it needs."""
    return {
        **dict.fromkeys((energy, heat_capacity, entropy), ("energy", ()) in system.observables),
        **dict.fromkeys((magnetization, susceptibility, binder), ("magnetization", ()) in system.observables),
        connected_susceptibility: system.graph is not None,
        **own_estimators(system),
    }


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimates(Tabular):
    """Results against beta. Arrays are `(T,)`, or `(samples, T)` for disorder samples.

    Attributes:
        strengths: of the terms that moved, at each beta. Every result is that of the Hamiltonian there.
        log_z: ln Z of the whole system. Like the next ten, a `Measurement`, NaN if the model lacks it.
        free_energy: -ln Z / (β N), which is -inf at β = 0.
        energy: e, per spin.
        heat_capacity: β² N var(e).
        entropy: β e + ln Z / N.
        magnetization: ⟨|m|⟩, per spin.
        susceptibility: β N var(|m|).
        connected_susceptibility: β N (⟨m²⟩ - ⟨m⟩²) with the signed m, which is dm/dh. For vectors, the sum
            over their components.
        binder: 1 - ⟨m⁴⟩ / (3 ⟨m²⟩²).
        correlation_length: ξ = √(S(0) / S(k) - 1) / (2 sin(k / 2)), with `structure_factor=True`. Both S are
            connected: they leave out any mean of the spins, as in a field.
        helicity_modulus: along a periodic axis, of spins with two components whose terms all bear a rotation.
        correlation: `(T, L // 2 + 1)`, G(r) = ⟨s(x) · s(x + r)⟩ along the longest axes, with `correlations=True`.
        scattering: `(T, K)`, ⟨|Σ s exp(i q·x)|²⟩ / N at each of the `wavevectors`.
        observables: the mean of each of the user's observables, and any "structure_factor" or "signed_magnetization".
            A `Term` is divided by N, and a function is not.
        terms: the energy of each of the Hamiltonian's terms, per spin and without its strength.
        effective_runs: 1 / Σ w², a plain array like the rest.
        effective_population: R_eff = var(e) / error(e)², for all runs together.
        rho_f: R var(β F) of one run.
        free_energy_bias: β var(F) / 2 per spin, the expected bias of `free_energy`.
        weight_variance: the sample variance of the weights.
        predicted_weight_variance: (exp(var β F) - 1) / M².
        in_field: True at the betas where a field is on.
        doubtful: True at the betas that `diagnose` doubts. Tables and plots mark them.
    """

    betas: AnyArray
    strengths: dict[str, AnyArray]
    log_z: Measurement
    free_energy: Measurement
    energy: Measurement
    heat_capacity: Measurement
    entropy: Measurement
    magnetization: Measurement
    susceptibility: Measurement
    connected_susceptibility: Measurement
    binder: Measurement
    correlation_length: Measurement
    helicity_modulus: Measurement
    correlation: Measurement
    scattering: Measurement
    observables: dict[str, Measurement]
    terms: dict[str, Measurement]
    effective_runs: AnyArray
    effective_population: AnyArray
    rho_f: AnyArray
    free_energy_bias: AnyArray
    weight_variance: AnyArray
    predicted_weight_variance: AnyArray
    in_field: AnyArray
    doubtful: AnyArray
    replicates: Replicates
    fingerprint: AnyArray
    constants: dict[str, AnyArray]

    def derive(self, function: Callable[[Averages], AnyArray]) -> Measurement:
        """Any function of averages, with its error.

        The function gets an object with `.betas`, `.log_z`, `.mean(name)`, `.moment(name, order)` and
        `.central_moment(name, order)`. It is also called with an extra leading axis, for the error. After
        `disorder_average` these are the samples' means, and the error is a jackknife over samples.

        Example:
            >>> skewness = estimates.derive(  # doctest: +SKIP
            ...     lambda a: a.central_moment("energy", 3) / a.central_moment("energy", 2) ** 1.5)
        """
        return derived(function, self.replicates, self.betas.ndim - 1)

    def central_moment(self, name: str, order: int) -> Measurement:
        """The weighted ⟨(x - ⟨x⟩)^order⟩ of "energy" or "magnetization" per spin, or of an observable."""
        return self.derive(lambda averages: averages.central_moment(name, order))

    def columns(self) -> dict[str, Measurement]:
        own = {name: part for name, part in vars(self).items() if isinstance(part, Measurement) and name not in SAMPLED}
        if not np.any(self.in_field):
            del own["connected_susceptibility"]
        columns = {name: column for name, column in own.items() if not np.isnan(column.value).all()}
        undivided = self.replicates.parts.system.size > 1
        shown = {
            n: c
            for n, c in self.observables.items()
            if n not in columns.keys() & PER_SPIN or (undivided and n != "energy")
        }
        columns = self._with_components(columns, shown)
        if (self.replicates.parts.system.layout or self.strengths) and len(self.terms) > 1:
            columns = self._with_components(columns, {f"terms.{name}": term for name, term in self.terms.items()})
        return columns


def _of_term(name: str, averages: Averages) -> AnyArray:
    return averages.mean(term_column(name)) / averages.system.size


def _as_returned(name: str, averages: Averages) -> AnyArray:
    return averages.mean(name) * (averages.system.size if name in PER_SPIN else 1)


def _is_thermal(runs: Run) -> tuple[AnyArray, AnyArray]:
    """Whether a `Target`'s ln v changes by -Δβ E with its "energy": up to a function of β, and exactly.

    Its probe holds ln Z₀, ln v of a few states at three betas, and then each of their observables.
    """
    xp = namespace(runs)
    if ("energy", ()) not in runs.system.observables:
        return xp.asarray(False), xp.asarray(False)
    probe, betas = runs.origin.probe[0, 1:].reshape(-1, PROBE_STATES), runs.betas[0]
    first, densities, energy = probe[:1], probe[1:3], probe[3 + runs.system.columns["energy"][0].start][None]
    work = (betas[np.array([len(betas) // 2, -1])] - betas[0])[:, None] * energy
    rest = xp.where(xp.isfinite(densities - first + work), densities - first + work, xp.nan)
    slack = 1e-5 * (abs(densities) + abs(first) + abs(work))
    apart = abs(rest[:, None] - rest[..., None]) > slack[:, None] + slack[..., None]
    return ~apart.any(), ~(abs(rest) > slack).any()


def _only_if_thermal(results: dict, runs: Run) -> dict:
    """Blanks the results that need β to be an inverse temperature, which a `Target`'s β may not be."""
    xp, unknown = namespace(runs), {}
    responds, exactly = _is_thermal(runs)
    for name, holds in (("heat_capacity", responds), ("susceptibility", responds), ("entropy", exactly)):
        unknown[name] = jax.tree.map(lambda part, holds=holds: xp.where(holds, part, xp.nan), results[name])
    if lost := [n for n in unknown if xp is np and np.isnan(unknown[n].value).all() > np.isnan(results[n].value).all()]:
        warnings.warn(
            f"{' and '.join(lost)} would need a log_density of -beta · energy plus a part that beta does not change. "
            'This Target has none, so they are NaN: use central_moment, or rename its "energy" and "magnetization"',
            stacklevel=2,
        )
    return results | unknown


def _with(results: dict, more: dict[str, Measurement]) -> dict:
    """The results with some more. One for which `Estimates` has no field joins the observables."""
    others = {name: found for name, found in more.items() if name not in Estimates.__dataclass_fields__}
    return results | {n: more[n] for n in more if n not in others} | {"observables": results["observables"] | others}


def thermodynamics(replicates: Replicates) -> dict:
    """The measurements among the fields of `Estimates`."""
    parts = replicates.parts
    xp, system, betas = namespace(parts), parts.system, parts.betas[0]
    own = replicates.measure(lambda averages: averages.own_log_z)
    log_z = Measurement(parts.common_log_z[0] + own.value, own.error)
    per_spin = betas * system.size
    results = {"betas": betas, "log_z": log_z}
    results["free_energy"] = Measurement(-log_z.value / per_spin, log_z.error / abs(per_spin))

    names = [name for name, _ in system.observables if system.graph is None or name not in (*PER_SPIN, *HIDDEN)]
    results["observables"] = {name: replicates.measure(functools.partial(_as_returned, name)) for name in names}
    results["terms"] = {name: replicates.measure(functools.partial(_of_term, name)) for name in system.terms}

    shapes = {f.__name__: () for f in estimators(system)} | dict.fromkeys(SAMPLED, (0,)) | dict(system.sampled)
    for name in shapes.keys() & Estimates.__dataclass_fields__:
        results[name] = Measurement(*[xp.full((*betas.shape, *shapes[name]), xp.nan)] * 2)
    return _with(results, {f.__name__: replicates.measure(f) for f, recorded in estimators(system).items() if recorded})


def sampled_replicates(runs: Run, run_weights: AnyArray) -> Replicates:
    assert runs.correlations is not None
    counts, sums = (real(part) for part in runs.correlations)
    per_replica = run_weights / counts.sum(2)

    def by_runs() -> Replicates:
        return Replicates(*ratio_without_each(per_replica[..., None] * sums.sum(2), run_weights))

    def by_blocks() -> Replicates:
        whole, parts = ratio_without_each(as_units(sums, per_replica), shares := as_units(counts, per_replica))
        return Replicates(whole, parts, shares)

    return largest_of(error_sources(len(runs), by_runs, by_blocks))


def with_sampled(results: dict, found: Measurement, system: System) -> dict:
    """The results with the `Sampled` measurements, whose columns `found` has side by side."""
    columns = system.sampled_columns
    return _with(
        results, {n: jax.tree.map(functools.partial(from_columns, columns=columns, name=n), found) for n in columns}
    )


def unsigned_in_a_field(results: dict, field: AnyArray, system: System) -> dict:
    """In a field, a run that recorded no signs does not know the means that χ and ξ subtract."""
    found = {} if AMPLITUDES in system.columns else fields.unknown_where(field, results, "correlation_length")
    if FOR_DISTRIBUTION in system.columns and system.values == ISING:
        return found
    if SIGNED in system.columns:
        field = field & namespace(results).isnan(results["observables"][SIGNED].value).reshape(len(field), -1).any(1)
    return found | fields.unknown_where(field, results, "connected_susceptibility")


def estimate_sample(runs: Run, kind: str) -> Estimates:
    xp, count = namespace(runs), len(runs)
    run_weights = normalised(log_weights(runs, kind))
    replicates = replicates_of(runs, run_weights, plain=kind == "equal")
    results = thermodynamics(replicates)
    results = results if runs.system.thermal or runs.system.graph else _only_if_thermal(results, runs)
    results |= unsigned_in_a_field(results, field := fields.in_field(runs), runs.system)
    if runs.correlations:
        results = with_sampled(results, sampled_replicates(runs, run_weights).measure(lambda each: each), runs.system)

    error_squared, unknown = results["log_z"].error ** 2, xp.full(runs.log_q.shape[1], xp.nan)
    run_variance = error_squared if count == 1 else xp.var(relative_log_z(runs), axis=0, ddof=1)
    energy_variance = unknown
    if ("energy", ()) in runs.system.observables:
        energy_variance = replicates.measure(lambda averages: averages.central_moment("energy", 2)).value
    return Estimates(
        **results,
        strengths=path_of(runs),
        effective_runs=1 / (run_weights**2).sum(0),
        effective_population=energy_variance / results["energy"].error ** 2,
        rho_f=real(runs.origin.population).mean() * run_variance,
        # A plain mean keeps the bias of a single run.
        free_energy_bias=(run_variance if kind == "equal" else error_squared)
        / (2 * results["betas"] * runs.system.size),
        weight_variance=unknown if count == 1 else xp.var(run_weights, axis=0, ddof=1),
        predicted_weight_variance=unknown if count == 1 else xp.expm1(run_variance) / count**2,
        in_field=field,
        doubtful=doubtful_steps(runs),
        replicates=replicates,
        fingerprint=fingerprint_of(runs),
        constants=constants_of(runs),
    )
