"""A NumPyro model as a `Target` (the `numpyro` extra)."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from pajax.analysis.averaging.measurement import optional_module
from pajax.models.target import Target
from pajax.models.tuned_moves import Chart

__all__ = ["target"]

numpyro = optional_module("numpyro", "numpyro")
_MOST_OBSERVED = 32  # numbers of a site whose mean is recorded

State = dict[str, Array]


def _is_latent(site: dict) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _objection(site: dict) -> str | None:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        return "subsamples its data, which gives a noisy likelihood and a wrong evidence: leave out subsample_size"
    if not _is_latent(site):
        return None
    layers = [site["fn"]]
    while hasattr(layers[-1], "base_dist"):
        layers.append(layers[-1].base_dist)
    if any(
        isinstance(layer, numpyro.distributions.ImproperUniform | numpyro.distributions.MaskedDistribution)
        for layer in layers
    ):
        return "has an improper prior, with which there is no evidence: give it a proper one"
    if site["fn"].support.is_discrete:
        return "is a discrete latent variable, which HMC cannot move: sum it out, as MixtureSameFamily does"
    return None if site["scale"] is None else "has a scaled prior, which is not the one that it is drawn from"


class _Refusing(numpyro.primitives.Messenger):  # type: ignore[name-defined]
    """Outermost, so that it sees a site as all other handlers have left it, and before it is drawn."""

    def process_message(self, site: dict) -> None:
        if objection := _objection(site):
            raise ValueError(f"the site {site['name']!r} {objection}")


def _log_probability(site: dict) -> Array:
    return jnp.sum(site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"]))


def target(model: Callable, *args: Any, **kwargs: Any) -> Target:
    """The posterior of `model(*args, **kwargs)` at β = 1, where ln Z is the logarithm of its evidence.

    Latent sites are the prior. Observed sites and `factor` are the likelihood, which β tempers. A state is a dict of
    constrained values. Each latent or deterministic site of up to 32 numbers is an observable. `simulate` or `tune`
    gives the target its move.

    Raises:
        ValueError: for an improper prior, subsampling or a discrete latent variable.
    """
    handlers, transform_to = numpyro.handlers, numpyro.distributions.biject_to

    def sites_of(handled: Callable, key: Array | int = 0) -> dict[str, dict]:
        return handlers.trace(handlers.seed(handled, key)).get_trace(*args, **kwargs)

    def at(state: State) -> dict[str, dict]:
        return sites_of(handlers.substitute(model, state))

    def sample(key: Array) -> State:
        sites = sites_of(model, key)
        return {name: jnp.asarray(site["value"], float) for name, site in sites.items() if _is_latent(site)}

    def log_prior(state: State) -> Any:
        return sum(_log_probability(site) for site in at(state).values() if _is_latent(site))

    def energy(state: State) -> Any:
        observed = (site for site in at(state).values() if site["type"] == "sample" and site["is_observed"])
        return -sum(map(_log_probability, observed), jnp.zeros(()))

    def to_free(state: State) -> State:
        sites = at(state)
        return {name: transform_to(sites[name]["fn"].support).inv(value) for name, value in state.items()}

    def from_free(free: State) -> tuple[State, Any]:
        """Site by site, since a support may depend on the sites before it."""
        state, volumes = {}, []

        def constrained(site: dict) -> Array | None:
            if not _is_latent(site) or (name := site["name"]) not in free:
                return None
            transform = transform_to(site["fn"].support)
            state[name] = transform(free[name])
            volumes.append(jnp.sum(transform.log_abs_det_jacobian(free[name], state[name])))
            return state[name]

        sites_of(handlers.substitute(model, substitute_fn=constrained))
        return state, sum(volumes)

    def shown(key: Array) -> State:
        sites = sites_of(_Refusing(model), key).items()
        if not any(_is_latent(site) for _, site in sites):
            raise ValueError("the model has no latent site, so there is nothing to sample")
        return {name: site["value"] for name, site in sites if _is_latent(site) or site["type"] == "deterministic"}

    observables = {
        "energy site" if name == "energy" else name: lambda state, name=name: at(state)[name]["value"]
        for name, value in jax.eval_shape(shown, jax.random.key(0)).items()
        if math.prod(value.shape) <= _MOST_OBSERVED
    }
    found = Target.from_energy(sample=sample, energy=energy, log_prior=log_prior, observables=observables)
    found.chart = Chart(Partial(to_free), Partial(from_free))
    return found
