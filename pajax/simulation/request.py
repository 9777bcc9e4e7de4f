"""What `simulate` is asked for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pajax._arrays import float_dtype
from pajax._checks import finite_array, one_of
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.thermal.estimates import Estimates, estimators
from pajax.records.system import HIDDEN, System

# These rest on all steps before theirs, so dwelling does not improve them.
OF_THE_PATH = ("log_z", "free_energy", "entropy")
# The options that these names in `errors` turn on.
BY_ERRORS = {"structure_factor": {"correlation_length", "structure_factor"}, "correlations": {"correlation"}}


def quantity(results: Mapping[str, Any], name: str) -> Measurement:
    """From the fields of `Estimates`."""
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
    return list(dict.fromkeys(["log_z", "free_energy", *fields, *dict(system.sampled), *own, *system.terms, *prefixed]))


def wanted_betas(betas: Any, temperatures: Any, first: float, default: float | None) -> np.ndarray:
    if betas is not None and temperatures is not None:
        raise ValueError("give either betas or temperatures")
    if betas is None and temperatures is None and default is None:
        raise ValueError("say where the results are wanted: give betas or temperatures")
    name, given = (
        ("betas", default if betas is None else betas) if temperatures is None else ("temperatures", temperatures)
    )
    values = np.atleast_1d(finite_array(name, given))
    if values.ndim != 1 or not len(values) or (temperatures is not None and values.min() <= 0):
        raise ValueError(f"{name} must be one or more {'positive ' * (temperatures is not None)}numbers, got {values}")
    values = (values if temperatures is None else 1 / values).astype(float_dtype())
    if values.min() < float_dtype().type(first) or values.max() <= float_dtype().type(first):
        raise ValueError(
            f"betas must not lie below {first:g}, where the anneal begins, and one must lie above; got {values}"
        )
    return values


class Request(NamedTuple):
    betas: np.ndarray  # in the user's order
    errors: dict[str, np.ndarray]  # at each of them

    @classmethod
    def checked(cls, betas: np.ndarray, errors: Any, system: System) -> "Request":
        if not isinstance(errors, Mapping | None):
            raise TypeError(f'errors must be a dict such as {{"energy": 0.001}}, got {errors!r:.80}')
        found = {}
        for name, error in (errors or {}).items():
            one_of("each name in errors", name, _available(system))
            error = finite_array(f"errors[{name!r}]", error)
            if error.shape not in ((), betas.shape) or error.min() <= 0:
                raise ValueError(f"errors[{name!r}] must be one positive number, or one for each beta; got {error}")
            found[name] = np.broadcast_to(error, betas.shape)
        return cls(betas, found)

    def at(self, beta: float) -> dict[str, float]:
        here = self.betas == beta
        return {name: errors[here].min() for name, errors in self.errors.items() if here.any()}

    def shortfalls(self, estimates: Estimates) -> dict[str, float]:
        """For one sample: the largest of each error over the one that is wanted. An unknown error is infinite."""

        def shortfall(name: str) -> float:
            found = quantity(vars(estimates), name)
            ratios = found.error.reshape(len(self.betas), -1) / self.errors[name][:, None]
            # The free energy is infinite at β = 0, and that is exact.
            ratios = np.where(np.isinf(found.value).reshape(ratios.shape), 0, ratios)
            return float(np.where(np.isnan(ratios), np.inf, ratios).max())

        return {name: shortfall(name) for name in self.errors}
