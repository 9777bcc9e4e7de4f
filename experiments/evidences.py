"""Four Bayesian problems whose evidence is known, by quadrature or in closed form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import pajax


class Problem(NamedTuple):
    """`from_cube` takes the unit cube to the prior, and `log_likelihood` also works with NumPy, for the peers."""

    log_z: float
    size: int
    from_cube: Callable[[Any, Any], Any]
    log_prior: Callable[[Any], Any]
    log_likelihood: Callable[[Any, Any], Any]

    def sample(self, key: jax.Array) -> jax.Array:
        return self.from_cube(jax.random.uniform(key, (self.size,), minval=1e-7), jax.scipy.special)

    def target(self) -> pajax.Target:
        parts: dict[str, Any] = {"sample": self.sample, "log_prior": self.log_prior}
        observables = {"right": lambda x: x[0] > 0}
        return pajax.Target.from_energy(energy=lambda x: -self.log_likelihood(x, jnp), observables=observables, **parts)


def _in_a_box(log_z: float, size: int, low: float, high: float, log_likelihood: Callable) -> Problem:
    def log_prior(x: jax.Array) -> jax.Array:
        return jnp.where(((x >= low) & (x <= high)).all(), -size * np.log(high - low), -jnp.inf)

    return Problem(log_z, size, lambda cube, special: low + (high - low) * cube, log_prior, log_likelihood)


def eggbox() -> Problem:
    return _in_a_box(235.855940, 2, 0, 10 * np.pi, lambda x, xp: (2 + xp.cos(x / 2).prod()) ** 5)


def shells(size: int) -> Problem:
    """Two Gaussian shells of radius 2 and width 0.1, whose centres are 7 apart."""

    def log_likelihood(x: Any, xp: Any) -> Any:
        radii = [xp.sqrt((x[0] - centre) ** 2 + (x[1:] ** 2).sum()) for centre in (-3.5, 3.5)]
        return xp.logaddexp(*(-50 * (radius - 2) ** 2 for radius in radii)) - np.log(0.1 * np.sqrt(2 * np.pi))

    return _in_a_box({2: -1.745642, 10: -14.590491, 30: -60.127767}[size], size, -6, 6, log_likelihood)


def stiff_gaussian() -> Problem:
    stiffness, rotation = np.logspace(0, 4, 50), np.linalg.qr(np.random.default_rng(0).normal(size=(50, 50)))[0]
    log_z = -0.5 * (np.log1p(stiffness) + stiffness / (1 + stiffness) / 4).sum()

    def log_likelihood(x: Any, xp: Any) -> Any:
        return -0.5 * (stiffness * (rotation @ x - 0.5) ** 2).sum()

    return Problem(log_z, 50, lambda cube, special: special.ndtri(cube), lambda x: -(x**2).sum() / 2, log_likelihood)


SCHOOLS_LOG_Z, SCHOOLS_TAU = -31.311347, 3.5977


def eight_schools(centred: bool) -> pajax.Target:
    """The data are from Rubin, Journal of Educational Statistics 6, 377 (1981)."""
    import numpyro
    from numpyro.distributions import HalfCauchy, Normal

    def model(effects: np.ndarray, spreads: np.ndarray) -> None:
        mu, tau = numpyro.sample("mu", Normal(0, 5)), numpyro.sample("tau", HalfCauchy(5))
        with numpyro.plate("schools", 8):
            theta = numpyro.sample("theta", Normal(mu, tau)) if centred else mu + tau * numpyro.sample("z", Normal())
            numpyro.sample("y", Normal(theta, spreads), obs=effects)

    return pajax.numpyro.target(
        model, np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "eggbox": eggbox,
    "shells, d = 10": lambda: shells(10),
    "shells, d = 30": lambda: shells(30),
    "stiff Gaussian": stiff_gaussian,
}


def targets() -> dict[str, tuple[pajax.Target, float]]:
    found = {name: (make().target(), make().log_z) for name, make in PROBLEMS.items()}
    return found | {
        f"eight schools, {'' if c else 'not '}centred": (eight_schools(c), SCHOOLS_LOG_Z) for c in (True, False)
    }
