"""The README's picture: a small population in a landscape with three valleys."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import pajax

PICTURE = Path(__file__).parents[1] / "docs/figures/cooling.png"
POPULATION, EDGE = 60, 1.5
STOPS = {"hot: replicas everywhere": 0.0, "warm": 1.0, "cool": 2.5, "cold: the deepest valley": 10.0}


def landscape(x: Any) -> Any:
    return -jnp.cos(2 * jnp.pi * x) - 0.4 * x


def sample(key: jax.Array) -> dict[str, jax.Array]:
    """A replica carries the place where its family began."""
    x = jax.random.uniform(key, minval=-EDGE, maxval=EDGE)
    return {"x": x, "origin": x}


def move(key: jax.Array, state: dict[str, jax.Array], beta: jax.Array) -> dict[str, jax.Array]:
    walk = pajax.random_walk(lambda x, beta: jnp.where(abs(x) < EDGE, -beta * landscape(x), -jnp.inf), 0.05)
    return state | {"x": walk(key, state["x"], beta)}


def main() -> None:
    target = pajax.Target.from_energy(sample=sample, energy=lambda state: landscape(state["x"]), move=move)
    figure = Figure(figsize=(9.6, 2.3), layout="constrained")
    betas, grid = np.linspace(0, 10, 21), np.linspace(-EDGE, EDGE, 200)
    for ax, (title, last) in zip(figure.subplots(1, len(STOPS), sharey=True), STOPS.items(), strict=True):
        run = pajax.anneal(jax.random.key(0), target, betas[betas <= last], population=POPULATION, sweeps=3, keep="all")
        x, origin = run.states["x"], run.states["origin"]
        ax.plot(grid, landscape(grid), color="0.6", zorder=0)
        height = landscape(x) + np.random.default_rng(0).uniform(0.1, 0.9, POPULATION)  # so that all can be seen
        ax.scatter(x, height, 22, origin, cmap="turbo", vmin=-EDGE, vmax=EDGE, edgecolors="w", linewidths=0.4)
        ax.set(title=title, xlabel="state", xticks=[], yticks=[])
    figure.axes[0].set_ylabel("energy")
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main()
