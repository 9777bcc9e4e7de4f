"""`make evidences`: how often the errors of `simulate` cover four evidences that are known by quadrature or exactly."""

import argparse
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
    from_cube: Callable[[Any, Any, Any], Any]
    log_prior: Callable[[Any], Any]
    log_likelihood: Callable[[Any, Any], Any]

    def sample(self, key: jax.Array) -> jax.Array:
        return self.from_cube(jax.random.uniform(key, (self.size,), minval=1e-7), jax.scipy.special, jnp)

    def target(self) -> pajax.Target:
        parts: dict[str, Any] = {"sample": self.sample, "log_prior": self.log_prior}
        observables = {"right": lambda x: x[0] > 0}
        return pajax.Target.from_energy(energy=lambda x: -self.log_likelihood(x, jnp), observables=observables, **parts)


def _in_a_box(log_z: float, size: int, low: float, high: float, log_likelihood: Callable) -> Problem:
    def log_prior(x: jax.Array) -> jax.Array:
        return jnp.where(((x >= low) & (x <= high)).all(), -size * np.log(high - low), -jnp.inf)

    return Problem(log_z, size, lambda cube, special, xp: low + (high - low) * cube, log_prior, log_likelihood)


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

    return Problem(
        log_z, 50, lambda cube, special, xp: special.ndtri(cube), lambda x: -(x**2).sum() / 2, log_likelihood
    )


SCHOOLS_LOG_Z, SCHOOLS_TAU = -31.311347, 3.5977


# From Rubin, Journal of Educational Statistics 6, 377 (1981).
EFFECTS, SPREADS = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15.0, 10, 16, 11, 9, 11, 10, 18]])


def plain_schools() -> Problem:
    """Not centred, in μ / 5, ln(τ / 5) and eight standard normal numbers."""

    def from_cube(cube: Any, special: Any, xp: Any) -> Any:
        return xp.where(np.arange(10) == 1, xp.log(xp.tan(np.pi / 2 * cube.clip(0, 1 - 1e-6))), special.ndtri(cube))

    def log_prior(x: jax.Array) -> jax.Array:
        return jnp.where(np.arange(10) == 1, -jnp.logaddexp(x, -x), -(x**2) / 2).sum()

    def log_likelihood(x: Any, xp: Any) -> Any:
        residuals = (EFFECTS - 5 * (x[0] + xp.exp(x[1]) * x[2:])) / SPREADS
        return -(residuals**2 / 2 + np.log(SPREADS * np.sqrt(2 * np.pi))).sum()

    return Problem(SCHOOLS_LOG_Z, 10, from_cube, log_prior, log_likelihood)


def eight_schools(centred: bool) -> pajax.Target:
    import numpyro
    from numpyro.distributions import HalfCauchy, Normal

    from pajax.numpyro import target

    def model(effects: np.ndarray, spreads: np.ndarray) -> None:
        mu, tau = numpyro.sample("mu", Normal(0, 5)), numpyro.sample("tau", HalfCauchy(5))
        with numpyro.plate("schools", 8):
            theta = numpyro.sample("theta", Normal(mu, tau)) if centred else mu + tau * numpyro.sample("z", Normal())
            numpyro.sample("y", Normal(theta, spreads), obs=effects)

    return target(model, EFFECTS, SPREADS)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "eggbox": eggbox,
    "shells, d = 10": lambda: shells(10),
    "shells, d = 30": lambda: shells(30),
    "stiff Gaussian": stiff_gaussian,
    "eight schools": plain_schools,
}


def targets() -> dict[str, tuple[pajax.Target, float]]:
    problems: dict[str, Problem] = {name: make() for name, make in PROBLEMS.items() if name != "eight schools"}
    found = {name: (problem.target(), problem.log_z) for name, problem in problems.items()}
    return found | {
        f"eight schools, {'' if c else 'not '}centred": (eight_schools(c), SCHOOLS_LOG_Z) for c in (True, False)
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.evidences", description=__doc__)
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the problems' names")
    options = parser.parse_args()
    print(
        "| problem | reached | misses | mean of ln Z, less the exact one | draws on the right |\n" + "| --- " * 5 + "|"
    )
    for name, (target, log_z) in targets().items():
        if not any(part in name for part in options.only):
            continue
        keys = map(jax.random.key, range(options.seeds))
        results = [pajax.simulate(key, target, errors={"log_z": 0.05}, progress=False) for key in keys]
        found = [result.estimates.log_z[0] for result in results if result.reached]
        misses = sum(abs(each.value - log_z) > 2 * each.error for each in found)
        bias, right = _mean([each.value - log_z for each in found]), ""
        if name.startswith("shells"):
            right = str(
                _mean([np.mean(pajax.draw(jax.random.key(0), result.runs, 1000)[:, 0] > 0) for result in results])
            )
        print(f"| {name} | {len(found)} of {len(results)} | {misses} | {bias} | {right} |", flush=True)


def _mean(values: list) -> pajax.Measurement:
    return pajax.Measurement(np.mean(values), np.std(values, ddof=1) / len(values) ** 0.5)


if __name__ == "__main__":
    main()
