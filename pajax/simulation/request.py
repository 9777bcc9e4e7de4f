"""What `simulate` is asked for."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pajax._arrays import float_dtype
from pajax._checks import as_points, finite_array, one_of, steps_at
from pajax._text import point_in_words
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.glasses.overlaps import Overlap
from pajax.analysis.thermal.estimates import Estimates, estimators
from pajax.records.columns import HIDDEN
from pajax.records.run import Run
from pajax.records.system import System

# These rest on all steps before theirs, so dwelling does not improve them.
OF_THE_PATH = ("log_z", "free_energy", "entropy")
OF_THE_OVERLAP = "overlap."
# The options that `errors` can turn on, with the names that do so beside the overlap's prefix.
BY_ERRORS = {
    "structure_factor": {"correlation_length", "structure_factor"},
    "correlations": {"correlation"},
    "overlap": set(),
}


def turned_on_by(names: Iterable[Any]) -> dict[str, bool]:
    own = {str(name).removeprefix(OF_THE_OVERLAP) for name in names}
    found = {option: True for option, turning in BY_ERRORS.items() if turning & own}
    return found | ({"overlap": True} if any(str(name).startswith(OF_THE_OVERLAP) for name in names) else {})


def gains_from_dwelling(name: str) -> bool:
    """Whether the pilot can tell that dwelling lowers this error. It forms no pairs, so it cannot for the overlap."""
    return name not in OF_THE_PATH and not name.startswith(OF_THE_OVERLAP)


def quantity(results: Mapping[str, Any], name: str, overlap: Overlap | None = None) -> Measurement:
    """The result that a name in `errors` stands for, from the fields of `Estimates` or from the overlap."""
    if overlap and name.startswith(OF_THE_OVERLAP):
        own = overlap.observables | {f"observables.{each}": value for each, value in overlap.observables.items()}
        own |= vars(overlap) | {"distribution": Measurement(overlap.distribution, overlap.distribution_error)}
        return own[name.removeprefix(OF_THE_OVERLAP)]
    if isinstance(results.get(name), Measurement):
        return results[name]
    named = {f"{group}.{own}": value for group in ("terms", "observables") for own, value in results[group].items()}
    return (results["terms"] | results["observables"] | named)[name]


def _available(system: System) -> list[str]:
    own = [
        name
        for name, _ in system.observables
        if name not in HIDDEN and not (system.graph and name in ("energy", "magnetization"))
    ]
    fields = [function.__name__ for function, recorded in estimators(system).items() if recorded]
    prefixed = [*(f"terms.{name}" for name in system.terms), *(f"observables.{name}" for name in own)]
    if system.pairing:
        of_pairs = [field.name for field in dataclasses.fields(Overlap) if field.type is Measurement]
        of_pairs += [f"{group}{name}" for name, _ in system.pair_observables for group in ("", "observables.")]
        prefixed += [OF_THE_OVERLAP + name for name in (*of_pairs, "distribution")]
    return list(dict.fromkeys(["log_z", "free_energy", *fields, *dict(system.sampled), *own, *system.terms, *prefixed]))


def _require_cooling(betas: np.ndarray, first: float) -> None:
    if betas.min() < float_dtype().type(first) or betas.max() <= float_dtype().type(first):
        raise ValueError(
            f"betas must not lie below {first:g}, where the anneal begins, and one must lie above; got {betas}"
        )


def wanted_points(
    betas: Any, temperatures: Any, strengths: dict[str, np.ndarray], first: float, default: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The betas in the shape of the user's grid, and the strengths as `(points, terms)`."""
    if betas is not None and temperatures is not None:
        raise ValueError("give either betas or temperatures")
    if betas is None and temperatures is None and default is None:
        raise ValueError("say where the results are wanted: give betas or temperatures")
    name, given = (
        ("betas", default if betas is None else betas) if temperatures is None else ("temperatures", temperatures)
    )
    values = np.atleast_1d(finite_array(name, given))
    if (values.ndim != 1 and not strengths) or not values.size or (temperatures is not None and values.min() <= 0):
        raise ValueError(f"{name} must be one or more {'positive ' * (temperatures is not None)}numbers, got {values}")
    values = (values if temperatures is None else 1 / values).astype(float_dtype())
    _require_cooling(values, first)
    values, *others = as_points(values, *strengths.values())
    return values, np.reshape(others, (len(others), values.size)).T


class Request(NamedTuple):
    betas: np.ndarray  # in the user's order
    errors: dict[str, np.ndarray]  # at each of them
    first_beta: float
    in_temperatures: bool  # whether the user gave those

    @classmethod
    def checked(
        cls, betas: np.ndarray, errors: Any, system: System, first_beta: float, in_temperatures: bool
    ) -> "Request":
        if not isinstance(errors, Mapping | None):
            raise TypeError(f'errors must be a dict such as {{"energy": 0.001}}, got {errors!r:.80}')
        found = {}
        for name, error in (errors or {}).items():
            one_of("each name in errors", name, _available(system))
            error = finite_array(f"errors[{name!r}]", error)
            if error.shape not in ((), betas.shape, (betas.size,)) or error.min() <= 0:
                raise ValueError(f"errors[{name!r}] must be one positive number, or one for each beta; got {error}")
            found[name] = np.broadcast_to(error.ravel(), betas.size)
        return cls(betas.ravel(), found, first_beta, in_temperatures)

    def only(self, points: np.ndarray) -> "Request":
        _require_cooling(self.betas[points], self.first_beta)
        errors = {name: errors[points] for name, errors in self.errors.items()}
        return self._replace(betas=self.betas[points], errors=errors)

    def in_words(self, beta: float) -> str:
        return point_in_words(beta, {}, self.in_temperatures)

    def steps_in(self, runs: Run) -> np.ndarray:
        """The last step that each point rests on. Under an umbrella, all steps count for every point."""
        simulated = runs.betas[(0,) * len(runs.shape)]
        if runs.system.under_umbrella:
            return np.full(len(self.betas), len(simulated) - 1)
        return steps_at(simulated, self.betas)

    @property
    def needs_the_overlap(self) -> bool:
        return any(name.startswith(OF_THE_OVERLAP) for name in self.errors)

    def at(self, beta: float) -> dict[str, float]:
        here = self.betas == beta
        return {name: errors[here].min() for name, errors in self.errors.items() if here.any()}

    def shortfalls(self, estimates: Estimates, overlap: Overlap | None) -> dict[str, float]:
        """For one sample, the largest ratio of each error to the one that is wanted. An unknown error is infinite."""

        def shortfall(name: str) -> float:
            found = quantity(vars(estimates), name, overlap)
            ratios = found.error.reshape(len(self.betas), -1) / self.errors[name][:, None]
            # The free energy is infinite at β = 0, and that is exact.
            ratios = np.where(np.isinf(found.value).reshape(ratios.shape), 0, ratios)
            return float(np.where(np.isnan(ratios), np.inf, ratios).max())

        return {name: shortfall(name) for name in self.errors}

    def largest_bias(self, estimates: Estimates, overlap: Overlap | None) -> float:
        """A bound on the bias of a usual sample that has one run, as a multiple of the error that is wanted.

        A run's bias is minus the covariance of its result with its ln Z, and so at most the product of their errors.
        """

        def bias(name: str) -> float:
            errors = quantity(vars(estimates), name, overlap).error.reshape(*estimates.betas.shape, -1)
            bounds = np.nan_to_num(errors * estimates.log_z.error[..., None], posinf=0)
            return float((np.median(bounds, axis=0) / self.errors[name][:, None]).max())

        return max(map(bias, self.errors), default=0)
