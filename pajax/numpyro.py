"""A NumPyro model as a `Target` (the `numpyro` extra)."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from pajax.analysis.averaging.measurement import optional_module
from pajax.models.programs import frozen, result_of
from pajax.models.target import Target, any_key
from pajax.models.tuned_moves import Chart

__all__ = ["target"]

numpyro = optional_module("numpyro", "numpyro")
handlers, distributions = numpyro.handlers, numpyro.distributions
_MOST_OBSERVED = 32  # numbers of a site whose mean is recorded
_VOLUME = "(volume) "
_SEEDED = "has a seed of its own, so all replicas would draw the same: pass the model without handlers.seed"

State = dict[str, Array]


def _is_latent(site: dict) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_observed(site: dict) -> bool:
    return site["type"] == "sample" and site["is_observed"]


def _layers(distribution: Any) -> list[Any]:
    return [distribution, *(_layers(distribution.base_dist) if hasattr(distribution, "base_dist") else ())]


def _distribution(site: dict) -> Any:
    """`obs_mask` adds a latent site for all entries, and masks those that it does not use. Their prior sums to 1."""
    found = site["fn"]
    filling = _is_latent(site) and site["name"].endswith("_unobserved")
    while filling and isinstance(found, distributions.MaskedDistribution | distributions.ExpandedDistribution):
        found = found.base_dist
    return found


def _objection(site: dict) -> str | None:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        return "subsamples its data, which gives a noisy likelihood and a wrong evidence: leave out subsample_size"
    if not _is_latent(site):
        return None
    improper = distributions.ImproperUniform | distributions.MaskedDistribution
    if any(isinstance(layer, improper) for layer in _layers(_distribution(site))):
        return "has an improper prior, with which there is no evidence: give it a proper one"
    if site["fn"].support.is_discrete:
        return "is a discrete latent variable, which HMC cannot move: sum it out, as MixtureSameFamily does"
    if site["value"] is None and site["kwargs"]["rng_key"] is not None:
        return _SEEDED
    return None if site["scale"] is None else "has a scaled prior, which is not the one that it is drawn from"


class _Refusing(numpyro.primitives.Messenger):  # type: ignore[name-defined]
    """Refuses sites that pajax cannot anneal. It sees each after the model's own handlers, and before it is drawn."""

    def process_message(self, site: dict) -> None:
        if site["type"] == "control_flow" and site["kwargs"]["rng_key"] is not None:
            raise ValueError(f"a scan or a cond of the model {_SEEDED}")
        if objection := _objection(site):
            raise ValueError(f"the site {site['name']!r} {objection}")
        if site["type"] == "param":
            warnings.warn(
                f"the param site {site['name']!r} keeps its first value, and the evidence is that for this value: to "
                "average over it, make it a sample site with a prior",
                stacklevel=2,
            )

    def postprocess_message(self, site: dict) -> None:
        backwards = site["type"] == "control_flow" and site["fn"].__name__ == "scan_wrapper" and site["args"][4]
        for name in (
            [name for name, inner in site["value"][1][0].trace.items() if _is_latent(inner)] if backwards else ()
        ):
            raise ValueError(
                f"the site {name!r} is in a scan with reverse=True, where NumPyro reads values in the other order than "
                "it draws them: reverse the data instead"
            )


def _require_unseeded(model: Any) -> None:
    """Before it runs, since running would use up its key."""
    while isinstance(model, numpyro.primitives.Messenger):
        if isinstance(model, handlers.seed):
            raise ValueError(f"the model {_SEEDED}")
        model = model.fn


def _require_drawn(draw: Callable[[Array], State]) -> None:
    """A site that a handler has fixed is the same for all keys, also inside a `scan`. So `vmap` does not map it."""

    @jax.custom_batching.custom_vmap
    def inspected(key: Array, state: State) -> Array:
        return key

    @inspected.def_vmap
    def _(count: int, mapped: tuple[bool, dict[str, bool]], key: Array, state: State) -> tuple[Array, bool]:
        for name in (name for name in state if not mapped[1][name]):
            raise ValueError(
                f"the site {name!r} has a fixed value, as from handlers.substitute, and it is unclear if its prior is "
                "to count in the evidence. If so, use handlers.condition; if not, hide the site with handlers.block"
            )
        return key, True

    jax.eval_shape(jax.vmap(lambda key: inspected(key, draw(key))), jax.ShapeDtypeStruct((2,), any_key().dtype))


def _log_probabilities(site: dict) -> Array:
    """-inf outside the support, which NumPyro checks only if it is asked to, or is recent."""
    with numpyro.validation_enabled():
        found = _distribution(site).log_prob(jnp.asarray(site["value"]))
    return found * (1 if site["scale"] is None else site["scale"])


def _flat(values: dict[str, Any]) -> State:
    """A site that holds a dict or a tuple gives an entry for each part."""
    return {
        jax.tree_util.keystr(place, simple=True, separator="."): jnp.asarray(leaf)
        for place, leaf in jax.tree.leaves_with_path(values)
    }


def _constraining(free: State, site: dict) -> Array | None:
    """Site by site, since a support may depend on the sites before it. Only a site can leave a `scan` or a `cond`, so
    the volume becomes one."""
    if not _is_latent(site) or site["name"] not in free:
        return None
    step, transform = site["infer"].get("_scan_current_index"), distributions.biject_to(site["fn"].support)
    position = free[site["name"]] if step is None else free[site["name"]][step]
    value = transform(position)
    numpyro.deterministic(_VOLUME + site["name"], jnp.sum(transform.log_abs_det_jacobian(position, value)))
    return value


def target(model: Callable, *args: Any, **kwargs: Any) -> Target:
    """The posterior of `model(*args, **kwargs)` at β = 1, where ln Z is the logarithm of its evidence.

    Latent sites are the prior. Observed sites and `factor` are the likelihood, which β tempers. A state is a dict of
    constrained values. Each latent or deterministic site of up to 32 numbers is an observable. `simulate` or `tune`
    gives the target its move. The data are copied now, and other data of the same shapes do not compile again.

    Raises:
        ValueError: for an improper prior, subsampling, a discrete or substituted latent site, or a seeded model.
    """
    _require_unseeded(model)
    args, kwargs = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, (args, kwargs))

    def sites_of(handled: Callable, key: Array | int = 0) -> dict[str, dict]:
        with numpyro.validation_enabled():
            return handlers.trace(handlers.seed(handled, key)).get_trace(*args, **kwargs)

    def at(state: State) -> dict[str, dict]:
        return sites_of(handlers.substitute(model, state))

    def latent(sites: dict[str, dict]) -> State:
        return {name: jnp.asarray(site["value"], float) for name, site in sites.items() if _is_latent(site)}

    def total(state: State, counts: Callable[[dict], bool]) -> Array:
        return sum((jnp.sum(_log_probabilities(site)) for site in at(state).values() if counts(site)), jnp.zeros(()))

    def to_free(state: State) -> State:
        sites = at(state)
        return {name: distributions.biject_to(sites[name]["fn"].support).inv(value) for name, value in state.items()}

    def from_free(free: State) -> tuple[State, Any]:
        sites = sites_of(handlers.substitute(model, substitute_fn=functools.partial(_constraining, free)))
        return latent(sites), sum(jnp.sum(site["value"]) for name, site in sites.items() if _VOLUME in name)

    def shown(sites: dict[str, dict]) -> State:
        return _flat(
            {n: site["value"] for n, site in sites.items() if _is_latent(site) or site["type"] == "deterministic"}
        )

    def arviz_groups(state: State) -> dict[str, State]:
        sites = at(state)
        data = {n: s for n, s in sites.items() if _is_observed(s) and not isinstance(s["fn"], distributions.Unit)}
        return {"posterior": shown(sites), "log_likelihood": {n: _log_probabilities(s) for n, s in data.items()}}

    def checked(key: Array) -> tuple[State, State]:
        if not latent(sites := sites_of(_Refusing(model), key)):
            raise ValueError("the model has no latent site, so there is nothing to sample")
        return latent(sites), shown(sites)

    state, shapes = jax.eval_shape(checked, jax.eval_shape(jax.random.key, 0))

    def of_the_data(function: Callable, example: Any = state) -> Partial:
        return frozen(Partial(function), example, takes_data=True)

    _require_drawn(sample := of_the_data(lambda key: latent(sites_of(model, key)), any_key()))
    observables = {
        "energy site" if name == "energy" else name: of_the_data(lambda state, name=name: shown(at(state))[name])
        for name, value in shapes.items()
        if math.prod(value.shape) <= _MOST_OBSERVED
    }
    found = Target.from_energy(
        sample=sample,
        energy=of_the_data(lambda state: -total(state, _is_observed)),
        log_prior=of_the_data(lambda state: total(state, _is_latent)),
        observables=observables,
    )
    free = of_the_data(to_free)
    found.chart, found.arviz_groups = Chart(free, of_the_data(from_free, result_of(free))), of_the_data(arviz_groups)
    return found
