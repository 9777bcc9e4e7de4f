"""The tests of equilibration. Each gives a mask over the betas, for M runs of one model.

The limits are tuned on other sizes and seeds than those of the table in docs/diagnosis.md, which checks them.
"""

from pajax._arrays import AnyArray, namespace
from pajax.analysis.averaging.inputs import real
from pajax.analysis.averaging.jackknife import as_units
from pajax.analysis.averaging.weighting import log_weights, normalised, relative_log_z
from pajax.records.parts import WITH_CLUSTERS
from pajax.records.run import Run
from pajax.records.status import rounded_steps

LEAST_FAMILIES = 25  # R / ρ_t

# The runs with the smallest ρ_t are those that missed a rare, important family, so a limit on ρ_t alone picks
# wrong results. ρ_s scatters less from run to run, as does the mean ρ_t of several runs.
SAFE_FAMILIES = 50
SEVERAL_RUNS = 8

# Clusters need unfrustrated couplings, which hide no valley that only a rare family finds. If they also forget
# quickly, families matter only for the precision of an error bar, to which all runs add theirs.
FAMILIES_WITH_CLUSTERS = 12  # R / ρ_s
QUICK = 2  # times the ρ_t that perfect sweeps would leave

_LAG = 2.0  # standard errors of drift that count where there are fewer than the safe number of families
_GROSS_DRIFT = 5.0
_ROUNDING = 1e-4

# Beyond var(β F) = 1 the bias of a single run's ln Z is as large as half its spread.
MOST_VARIANCE = 1.0


def _window(runs: Run) -> int:
    return max(1, runs.log_q.shape[1] // 8)


def _from_then_on(mask: AnyArray, earlier: int = 0) -> AnyArray:
    """Marks all steps from the first marked one on, since ln Z and the families carry a fault to all later betas."""
    xp = namespace(mask)
    steps = xp.arange(len(mask))
    return mask.any() & (steps >= xp.maximum(xp.argmax(mask) - earlier, ~mask[0]))


def share(sizes: AnyArray, runs: Run) -> AnyArray:
    """The mean over the runs of a family size, as a share of the population."""
    return (real(sizes) / runs.population_size).mean(0)


def resampling_noise(steps: AnyArray) -> AnyArray:
    """About the ρ_t that systematic resampling leaves, however small the steps are: it rounds each family's size."""
    return (1 + 2 / 3 * steps) ** 0.5


def slowness(runs: Run) -> AnyArray:
    """The largest ratio of ρ_t to that with perfect sweeps, with which each step adds only the variance of τ."""
    variances = runs.system.path.weight_variance(real(runs.histogram_overlap).mean(0))
    ideal = variances.cumsum() + resampling_noise(namespace(runs).arange(len(variances)))
    return (runs.rho_t.mean(0) / ideal).max()


def _needs_few_families(runs: Run) -> AnyArray:
    clusters = (runs.origin.update == WITH_CLUSTERS).all() & (len(runs) > 1 and runs.system.thermal)
    return clusters & (slowness(runs) <= QUICK) & (share(runs.rho_s, runs) <= 1 / FAMILIES_WITH_CLUSTERS).all()


def few_families(runs: Run) -> AnyArray:
    few = share(runs.rho_t, runs) > 1 / LEAST_FAMILIES
    few = few | (share(runs.rho_s, runs) > 1 / SAFE_FAMILIES) if len(runs) < SEVERAL_RUNS else few
    return _from_then_on(few & ~_needs_few_families(runs))


def before_a_collapse(runs: Run) -> AnyArray:
    """The steps just before one family takes over, in which that family was too rare."""
    xp, size = namespace(runs), share(runs.rho_t, runs)
    steps = xp.arange(len(size))
    later = size[xp.minimum(steps + _window(runs), len(size) - 1)]
    sudden = (later > 1 / LEAST_FAMILIES) & (later > 3 * size) & (steps > 0) & ~_needs_few_families(runs)
    return _from_then_on(sudden) & ~few_families(runs)


def drift_scores(runs: Run, window: int) -> AnyArray:
    """`(T, 2)`: what the sweeps of the last `window` steps changed, in standard errors from blocks of families.

    Sweeps leave a distribution in equilibrium as it is, so the weighted mean of any change is zero.
    """
    xp, recorded = namespace(runs), runs.moments
    per_replica = normalised(log_weights(runs, "free_energy")) / real(runs.population_size)

    def in_windows(values: AnyArray) -> AnyArray:
        total = xp.cumsum(as_units(values, per_replica), axis=1)
        return total - xp.concatenate([xp.zeros_like(total[:, :window]), total[:, :-window]], axis=1)

    # Steps that an old checkpoint brought along have no record.
    changes = in_windows(xp.where(xp.isnan(recorded.drift), 0, recorded.drift))
    shares = in_windows(recorded.counts[..., None])
    shares, change = shares / shares.sum(0, keepdims=True), changes.sum(0)
    error = xp.sqrt(((changes - shares * change[None]) ** 2 / (1 - shares)).sum(0))
    return xp.where(abs(change) > _ROUNDING, change / error, 0)


def drifting(runs: Run) -> AnyArray:
    """The steps from which the sweeps drift. Those with few families are left out, since their errors are unsound."""
    window, sound = _window(runs), ~few_families(runs)
    single = drift_scores(runs, 1)
    several = drift_scores(runs, window) if window > 1 else single
    lagging = (several > _LAG).any(1) & (share(runs.rho_t, runs) > 1 / SAFE_FAMILIES) & ~_needs_few_families(runs)
    at_once, slowly = ((abs(scores) > _GROSS_DRIFT).any(1) for scores in (single, several))
    return _from_then_on(at_once & sound) | _from_then_on((slowly | lagging) & sound, window - 1)


def dominant_weights(runs: Run) -> AnyArray:
    return relative_log_z(runs).var(0, ddof=min(1, len(runs) - 1)) > MOST_VARIANCE


def unrecorded(runs: Run) -> AnyArray:
    return namespace(runs).isnan(runs.rho_t[0]) & (len(runs) == 1)


def unequilibrated_steps(runs: Run) -> AnyArray:
    return few_families(runs) | before_a_collapse(runs) | drifting(runs) | dominant_weights(runs) | unrecorded(runs)


def doubtful_steps(runs: Run) -> AnyArray:
    return unequilibrated_steps(runs) | rounded_steps(runs)
