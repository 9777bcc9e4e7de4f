"""Pictures of results, with matplotlib (the `plot` extra). Each draws on `ax`, or a new one, and returns it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pajax._checks import nearest_steps, one_of
from pajax._text import point_in_words
from pajax.analysis.averaging import weighting
from pajax.analysis.averaging.doubts import LEAST_FAMILIES
from pajax.analysis.averaging.measurement import optional_module
from pajax.analysis.glasses import overlaps
from pajax.analysis.glasses.overlaps import Overlap
from pajax.analysis.points import Axis
from pajax.analysis.sizes.curves import Quantity, scaling_curve
from pajax.analysis.sizes.fits import ScalingFit
from pajax.analysis.thermal.at_steps import estimate
from pajax.analysis.thermal.distributions import Distribution
from pajax.analysis.thermal.estimates import Estimates
from pajax.exact import Solution
from pajax.records.paths import CEILING
from pajax.records.run import HoldsRuns, Run, RunsOrResult, checked_runs, common_path

__all__ = [
    "collapse",
    "distribution",
    "families",
    "overlap",
    "phase_diagram",
    "scaling",
    "scattering",
    "spins",
    "thermodynamics",
    "weights",
]

_BETA = r"$\beta$"
_WIDE_RANGE = 30  # the ratio of an axis's ends, from which it is logarithmic
_FEW_POINTS = 15  # up to which each is marked, with an error bar
_LABELS = {
    "log_z": r"$\ln Z$",
    "free_energy": "free energy $f$",
    "energy": "energy $e$",
    "heat_capacity": "heat capacity $c$",
    "entropy": "entropy $s$",
    "magnetization": "magnetization $|m|$",
    "susceptibility": r"susceptibility $\chi$",
    "connected_susceptibility": r"connected susceptibility $\chi$",
    "binder": "Binder cumulant",
    "correlation_length": r"correlation length $\xi$",
    "helicity_modulus": r"helicity modulus $\Upsilon$",
}


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return optional_module("matplotlib.pyplot", "plot").subplots(figsize=(5.5, 3.8), layout="constrained")[1]


def _one_sample(axes: int, cure: str) -> None:
    if axes > 1:
        raise ValueError(f"there are several disorder samples: plot {cure}")


def _ramp(betas: np.ndarray, strengths: dict[str, np.ndarray]) -> tuple[str, np.ndarray] | None:
    """The term that last moved at a fixed β, and the steps at that β."""
    moves = [
        (step, name)
        for name in strengths
        for step in np.flatnonzero(np.diff(strengths[name]) * ~np.diff(betas).astype(bool))
    ]
    return (max(moves)[1], np.asarray(betas == betas[max(moves)[0]])) if moves else None


def _estimates_in(given: Any) -> Estimates:
    found = given.estimates if isinstance(given, HoldsRuns) else estimate(given) if isinstance(given, Run) else given
    if not isinstance(found, Estimates | Overlap):
        raise TypeError(f"this plot needs runs, estimates or a result of simulate, got {type(given).__name__}")
    _one_sample(found.betas.ndim, "their disorder_average, or one of them")
    return found  # type: ignore[return-value]


def _beta_or_temperature(betas: Any, temperature: bool) -> tuple[np.ndarray, str]:
    """The places on that axis, and its label. β = 0 has no place among temperatures, and gets NaN."""
    betas = np.asarray(betas, float)
    return (1 / np.where(betas > 0, betas, np.nan), "$T$") if temperature else (betas, _BETA)


def _scale_for(places: np.ndarray) -> str:
    known = places[np.isfinite(places)]
    return "log" if known.size and 0 < _WIDE_RANGE * known.min() <= known.max() else "linear"


def _label_of(result: Any, beta: float, strengths: dict[str, float], digits: int = 4) -> str:
    name, _, rest = point_in_words(beta, strengths, result.in_temperatures, digits).partition(" ")
    return f"{'$T$' if name == 'T' else _BETA} {rest}"


def _name_the_curves(ax: Any) -> None:
    """Adds a legend, unless there is only one curve."""
    if len(ax.get_legend_handles_labels()[1]) > 1:
        ax.legend(frameon=False)


def _title_or_legend(ax: Any, label: str) -> None:
    """The label of a first curve is the title, until a second one needs a legend."""
    ax.set_title(label if len(ax.get_legend_handles_labels()[1]) == 1 else "")
    _name_the_curves(ax)


def _control_parameter(runs: Run) -> tuple[np.ndarray, str]:
    betas = np.atleast_2d(runs.betas)[0]
    if _ramp(betas, common_path(runs)):
        return np.arange(len(betas)), "step"
    if runs.system.under_ceiling:
        return CEILING.ceilings(betas), "energy ceiling"
    return _beta_or_temperature(betas, runs.system.in_temperatures)


def _point_nearest(betas: np.ndarray, beta: float | None) -> int:
    """The index of the point nearest to this β, by default the last one.

    The points of `simulate` may be in any order.
    """
    order = np.argsort(betas, kind="stable")
    return -1 if beta is None else order[nearest_steps(betas[order], beta).item()]


def _shade_doubtful(ax: Any, betas: np.ndarray, doubtful: np.ndarray) -> None:
    """Each doubtful beta is shaded half way to its neighbours."""
    order = np.argsort(betas)
    betas, doubtful = betas[order], doubtful[order]
    edges = np.concatenate([betas[:1], (betas[:-1] + betas[1:]) / 2, betas[-1:]])
    for start, end in np.flatnonzero(np.diff(doubtful, prepend=False, append=False)).reshape(-1, 2):
        labelled = "doubtful" in ax.get_legend_handles_labels()[1]
        ax.axvspan(edges[start], edges[end], color="tab:red", alpha=0.1, lw=0, label=None if labelled else "doubtful")


def thermodynamics(
    estimates: Estimates | RunsOrResult,
    quantity: str = "heat_capacity",
    *,
    exact: Solution | None = None,
    temperature: bool | None = None,
    label: str = "pajax",
    ax: Any = None,
) -> Any:
    """A quantity or observable against β or T, with a band of one error and the doubtful points shaded.

    If a strength moves at a fixed β, the plot shows that ramp.

    Args:
        estimates: or runs, or a result of `simulate`, which gives the points that were asked for.
        exact: from `exact.solve`.
        temperature: whether the axis is T. By default it is if `simulate` was given temperatures.
    """
    estimates = _estimates_in(estimates)
    columns, temperature = estimates.columns(), estimates.in_temperatures if temperature is None else temperature
    if isinstance(estimates, Estimates) and np.isfinite(estimates.connected_susceptibility.value).any():
        columns["connected_susceptibility"] = estimates.connected_susceptibility
        if quantity == "susceptibility" and np.any(estimates.in_field):
            ax = thermodynamics(
                estimates, "connected_susceptibility", temperature=temperature, label="connected", ax=ax
            )
            label = f"{label}, of $|m|$"
    column = columns[one_of("quantity", quantity, columns)]
    if exact is not None and not hasattr(exact, quantity):
        raise ValueError(f"the exact solution has no {quantity}: leave exact out")
    if exact is not None and any(map(np.ptp, estimates.strengths.values())):
        raise ValueError("an exact solution has fixed strengths, and these move: leave exact out")

    betas = np.asarray(estimates.betas)
    (x, name), points = _beta_or_temperature(betas, temperature), np.argsort(betas, kind="stable")
    if ramp := _ramp(betas[points], {term: values[points] for term, values in estimates.strengths.items()}):
        term, points = ramp[0], points[ramp[1]]
        x, name = (
            np.asarray(estimates.strengths[term]),
            f"strength of {term}, at {_label_of(estimates, betas[points[0]], {})}",
        )
        if len(np.unique(betas)) * len(points) == len(betas) > len(points):
            raise ValueError("these points fill a plane, and are no curve: use plot.phase_diagram, or reweight a path")
    points = points[np.isfinite(x[points])]
    ax, x, column = _axes(ax), x[points], column[points]
    value = np.where(np.isfinite(column.value), column.value, np.nan)
    (line,) = ax.plot(x, value, ".-" if len(x) <= _FEW_POINTS else "-", label=label)
    ax.fill_between(x, value - column.error, value + column.error, color=line.get_color(), alpha=0.3, lw=0)
    if len(x) <= _FEW_POINTS:
        ax.vlines(x, value - column.error, value + column.error, color=line.get_color(), lw=1)
    if exact is not None:
        ax.plot(_beta_or_temperature(exact.betas, temperature)[0], getattr(exact, quantity), "k--", lw=1, label="exact")
    _shade_doubtful(ax, x, np.asarray(estimates.doubtful)[points])
    ax.set(xlabel=name, ylabel=_LABELS.get(quantity, quantity), xscale=_scale_for(x))
    _name_the_curves(ax)
    return ax


def phase_diagram(
    result: Any, quantity: Quantity = "magnetization", *, temperature: bool = True, ax: Any = None
) -> Any:
    """A quantity over the plane of two parameters, from `simulate` or `reweight`. Crosses mark the doubtful points.

    The plane is that of a strength and T or β, or of two strengths. The quantity may be a function, as for `derive`.
    """
    result = _estimates_in(result)
    columns, in_t = result.columns(), temperature and result.betas.min() > 0
    values = (result.derive(quantity) if callable(quantity) else columns[one_of("quantity", quantity, columns)]).value
    axes = {f"strength of {name}": each for name, each in result.strengths.items()}
    axes |= {"$T$": 1 / result.betas} if in_t else {_BETA: result.betas}
    if len(axes := {name: each for name, each in axes.items() if np.ptp(each)}) != 2:
        raise ValueError(f"a phase diagram needs two parameters that vary, but this result has {len(axes)}")
    ax, (x, y) = _axes(ax), axes.values()
    (across, column), (up, row) = (np.unique(each, return_inverse=True) for each in (x, y))
    if len(across) * len(up) <= 2 * len(values):
        grid = np.full((len(up), len(across)), np.nan)
        grid[row, column] = values
        picture = ax.pcolormesh(across, up, grid, shading="nearest")
    else:
        picture = ax.scatter(x, y, 80, values, marker="s")
    ax.figure.colorbar(picture, ax=ax, label="" if callable(quantity) else _LABELS.get(quantity, quantity))
    if result.doubtful.any():
        ax.plot(x[result.doubtful], y[result.doubtful], "x", color="tab:red", label="doubtful")
        ax.legend()
    ax.set(**dict(zip(("xlabel", "ylabel"), axes, strict=True)))
    return ax


def scaling(
    results: Iterable[Any],
    quantity: Quantity = "correlation_length",
    *,
    temperature: bool | None = None,
    ax: Any = None,
) -> Any:
    """ξ / L or the "binder" ratio of several sizes, against β, T, a strength or p. Doubtful points are hollow.

    Each size is as for `crossing`, and `temperature` is as for `thermodynamics`.
    """
    results = results.values() if isinstance(results, Mapping) else results
    curves, ax = sorted((scaling_curve(result, quantity) for result in results), key=lambda c: c.side), _axes(ax)
    axis = curves[0].axis if curves else Axis()
    temperature = (axis.in_temperatures if temperature is None else temperature) and axis.is_beta
    for side, betas, values, doubtful, *_ in curves:
        shown = betas > 0 if temperature else np.ones(len(betas), bool)
        x, values, doubtful = 1 / betas[shown] if temperature else betas, values[shown], doubtful[shown]
        colour = ax.errorbar(x, values.value, values.error, lw=1, label=f"$L$ = {side}")[0].get_color()
        ax.scatter(
            x, values.value, 12, ["white" if doubt else colour for doubt in doubtful], edgecolors=colour, zorder=3
        )
    names = {"binder": _LABELS["binder"], "correlation_length": r"$\xi / L$"}
    ax.set(
        xlabel="$T$" if temperature else _BETA if axis.is_beta else f"strength of {axis.term}" if axis.term else "$p$",
        ylabel="" if callable(quantity) else names[quantity],
        xscale=_scale_for(np.concatenate([[], *(curve.places for curve in curves)])),
    )
    ax.legend(frameon=False)
    return ax


def collapse(fit: ScalingFit, *, ax: Any = None) -> Any:
    """The points of a `scaling_fit` against (β - β_c) L^(1/ν), less any correction."""
    if not isinstance(fit, ScalingFit):
        raise TypeError(f"fit must come from pajax.scaling_fit, got {type(fit).__name__}")
    ax = _axes(ax)
    for size in np.unique(fit.points.sizes):
        own = fit.points.only(fit.points.sizes == size)
        x = own.scaled(fit.location.value, fit.nu.value)
        ax.errorbar(x, own.values, own.errors, fmt="o", ms=3, lw=1, label=f"$L$ = {size:g}")
    symbol = r"\beta" if fit.axis.is_beta else "g" if fit.axis.term else "p"
    title = rf"${symbol}_c$ = {fit.location}, $\nu$ = {fit.nu}" + " (doubtful)" * fit.doubtful
    ax.set(xlabel=rf"$({symbol} - {symbol}_c) L^{{1/\nu}}$", ylabel="scaling function", title=title)
    ax.legend(frameon=False)
    return ax


def distribution(result: Distribution, *, log: bool = False, label: str | None = None, ax: Any = None) -> Any:
    """P(E) or P(m) as a density, with a band of one error. With `log`, the barrier shows."""
    if not isinstance(result, Distribution):
        raise TypeError(f"result must come from pajax.distribution, got {type(result).__name__}")
    ax, spacing = _axes(ax), np.diff(result.values).min(initial=1)
    density, error = result.probability.value / spacing, result.probability.error / spacing
    label = (label or _label_of(result, result.beta, {}, 5)) + " (doubtful)" * result.doubtful
    (line,) = ax.plot(result.values, density, ".-", ms=3, lw=1, label=label)
    ax.fill_between(
        result.values, np.maximum(density - error, 0), density + error, color=line.get_color(), alpha=0.3, lw=0
    )
    symbol = "e" if result.quantity == "energy" else "m"
    ax.set(xlabel=f"${symbol}$", ylabel=f"$P({symbol})$", yscale="log" if log else "linear")
    if log:
        ax.set_ylim(bottom=max(density[density > 0].min(), 1e-6 * density.max()) / 2)
    _title_or_legend(ax, label)
    return ax


def weights(runs: RunsOrResult, *, kind: str = "free_energy", ax: Any = None) -> Any:
    """Each run's weight against β, for the 100 runs that are heaviest at the end."""
    _one_sample(len((runs := checked_runs(runs)).shape), "runs[sample]")
    values, (betas, name), ax = weighting.weights(runs, kind), _control_parameter(runs), _axes(ax)
    ax.plot(betas, values[np.argsort(-values[:, -1])[:100]].T, lw=0.8, alpha=0.8)
    ax.axhline(1 / len(values), color="k", ls="--", lw=1, label="$1/M$")
    ax.set(xlabel=name, ylabel="weight of each run", ylim=(0, None), xscale=_scale_for(betas))
    ax.legend(frameon=False)
    return ax


def families(runs: RunsOrResult, *, ax: Any = None) -> Any:
    """Family sizes as shares of the population against β, averaged over the runs."""
    _one_sample(len((runs := checked_runs(runs)).shape), "runs[sample]")
    (betas, name), size, ax = _control_parameter(runs), np.asarray(runs.population_size), _axes(ax)
    for label, values in (
        ("largest family", runs.largest_family),
        (r"$\rho_t$", runs.rho_t),
        (r"$\rho_s$", runs.rho_s),
        ("mean surviving family", size / np.asarray(runs.families)),
    ):
        ax.semilogy(betas, np.atleast_2d(np.asarray(values) / size).mean(0), label=label)
    ax.axhline(1 / LEAST_FAMILIES, color="k", ls="--", lw=1, label=r"limit for $\rho_t$")
    ax.set(xlabel=name, ylabel="share of the population", xscale=_scale_for(betas))
    ax.legend(frameon=False)
    return ax


def overlap(
    result: Overlap | RunsOrResult, *, beta: float | None = None, label: str | None = None, ax: Any = None
) -> Any:
    """The density P(q) at the simulated β nearest to `beta`, by default the last, with a band of one error."""
    if isinstance(result, RunsOrResult):
        result = (isinstance(result, HoldsRuns) and result.overlap) or overlaps.overlap(result)
    if not isinstance(result, Overlap):
        raise TypeError(f"result must come from pajax.overlap or simulate, got {type(result).__name__}")
    _one_sample(result.betas.ndim, "their disorder_average, or one of them")
    step, ax = _point_nearest(result.betas, beta), _axes(ax)
    spacing = result.q[1] - result.q[0]
    density, error = result.distribution[step] / spacing, result.distribution_error[step] / spacing
    point = _label_of(result, result.betas[step], {name: values[step] for name, values in result.strengths.items()})
    label = (label or point) + (" (doubtful)" if result.doubtful[step] else "")
    (line,) = ax.plot(result.q, density, lw=1, label=label)
    ax.fill_between(result.q, np.maximum(density - error, 0), density + error, color=line.get_color(), alpha=0.3, lw=0)
    ax.set(xlabel="$q$", ylabel="$P(q)$", xlim=(result.q[0] * np.isfinite(result.asymmetry[step]), result.q[-1]))
    _title_or_legend(ax, label)
    return ax


def _plane_of(wavevectors: np.ndarray) -> np.ndarray:
    """Orthonormal directions that span their differences: Cartesian axes if some do, or else those of the grid."""
    rest = wavevectors - wavevectors[:1]
    small, directions = 1e-5 * abs(rest).max(), list[np.ndarray]()
    if (varying := abs(rest).max(0) > small).sum() == np.linalg.matrix_rank(rest, small * len(rest) ** 0.5):
        return np.eye(len(varying))[varying]
    while (lengths := np.linalg.norm(rest, axis=1)).max() > 100 * small:
        directions.append(rest[first := np.argmax(lengths > 100 * small)] / lengths[first])
        rest = rest - np.outer(rest @ directions[-1], directions[-1])
    return np.array(directions)


def scattering(
    estimates: Estimates | RunsOrResult, *, beta: float | None = None, log: bool = False, ax: Any = None
) -> Any:
    """S(q) at the simulated β nearest to `beta`, by default the last. The `wavevectors` span a plane or a line."""
    estimates = _estimates_in(estimates)
    if not np.isfinite(estimates.scattering.value).any():
        raise ValueError("there is no scattering to plot: anneal with wavevectors=, and use estimate")
    wavevectors = dict(estimates.replicates.parts.system.asked)["wavevectors"].array
    if len(directions := _plane_of(wavevectors)) not in (1, 2):
        raise ValueError(f"the wavevectors span {len(directions)} dimensions, and a plot needs a plane or a line")
    step = _point_nearest(estimates.betas, beta)
    found, places, ax = estimates.scattering[step], directions @ wavevectors.T, _axes(ax)
    labels = [f"$q$ along ({', '.join(f'{part + 0:g}' for part in each.round(2))})" for each in directions]
    if len(directions) == 1:
        ax.errorbar(places[0], found.value, found.error, fmt=".")
        ax.set(ylabel="$S(q)$", yscale="log" if log else "linear")
    else:
        values = np.maximum(found.value, 1e-6 * found.value.max())
        picture = ax.tripcolor(*places, values, shading="gouraud", cmap="magma", norm="log" if log else None)
        ax.figure.colorbar(picture, ax=ax, label="$S(q)$")
        ax.set(ylabel=labels[1], aspect="equal", xmargin=0, ymargin=0)
    ax.set(
        xlabel=labels[0],
        title=_label_of(estimates, estimates.betas[step], {}) + " (doubtful)" * bool(estimates.doubtful[step]),
    )
    return ax


def spins(state: Any, *, ax: Any = None) -> Any:
    """A state, or a run's best one. Of three or more dimensions, the first plane.

    Up spins are dark, Potts states get a colour each, and vectors one for their angle in the xy plane.
    """
    if isinstance(state, RunsOrResult):
        if (state := checked_runs(state)).system.graph is None:
            raise ValueError("a run of a Target keeps no spin state")
        state = np.asarray(state.best_state)[np.unravel_index(np.argmin(state.best_energy), state.shape)]
    state, colours = np.asarray(state), {"cmap": "Blues", "vmin": -1.2, "vmax": 1.2}
    if (state % 1).any() and state.shape[-1] in (2, 3) and np.allclose((state**2).sum(-1), 1, atol=1e-4):
        state, colours = np.arctan2(state[..., 1], state[..., 0]), {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}
    elif state.min() >= 0 and state.max() > 1:
        colours = {"cmap": "turbo", "vmin": 0}
    plane, ax = np.atleast_2d(state), _axes(ax)
    ax.imshow(plane[(0,) * (plane.ndim - 2)], interpolation="nearest", **colours)
    ax.set(xticks=[], yticks=[])
    return ax
