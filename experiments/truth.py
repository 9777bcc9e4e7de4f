"""`make truth`: how often a result of `simulate` that is "Reached" is wrong, on hard models with exact answers."""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pajax
from experiments.hard_models import FAMILIES, drawn


def trial(seed: int, seconds: float | None) -> dict[str, Any]:
    """The pulls are the distances from the exact values, in errors."""
    draw, start = drawn(seed), time.perf_counter()
    errors = [{"log_z": 0.02}, {"log_z": 0.05}][seed // len(FAMILIES) % 2]
    result = pajax.simulate(
        jax.random.key(seed), draw.model, [draw.beta], errors=errors, seconds=seconds, progress=False
    )
    spent, pulls = time.perf_counter() - start, {}
    for name, exact in draw.exact().items():
        found = getattr(result.estimates, name)[0]
        pulls[name] = float((found.value - exact) / found.error)
    return {"seed": seed, "reached": result.reached, "pulls": pulls, "seconds": spent, "verdict": result.verdict}


def row(name: str, trials: list[dict[str, Any]]) -> str:
    reached = [np.abs(list(each["pulls"].values())) for each in trials if each["reached"]]
    worst, covered = np.array([each.max() for each in reached]), np.concatenate([[], *reached]) < 2
    cells = [name, f"{len(reached)} of {len(trials)}", f"{covered.sum()} of {len(covered)}", (worst > 4).sum()]
    cells += [f"{worst.max(initial=0):.1f}", f"{np.median([each['seconds'] for each in trials]):.1f}"]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.truth", description=__doc__)
    parser.add_argument("--first", type=int, default=4001, help="the rules were fixed on seeds below 4000")
    parser.add_argument("--count", type=int, default=175)
    parser.add_argument("--seconds", type=float, default=60, help="for each call")
    parser.add_argument("--pools", type=Path, default=Path("pools/truth"), help="finished trials are kept here")
    options = parser.parse_args()
    options.pools.mkdir(parents=True, exist_ok=True)
    trials = []
    for seed in range(options.first, options.first + options.count):
        if not (path := options.pools / f"{seed}.json").exists():
            path.with_suffix(".part").write_text(json.dumps(trial(seed, options.seconds)))
            path.with_suffix(".part").replace(path)
        trials.append(json.loads(path.read_text()))
    print(
        "| family | reached | results within 2 errors | draws over 4 errors off | worst, in errors | median time, s |"
    )
    print("| --- " * 6 + "|")
    for number, family in enumerate(FAMILIES):
        if own := [each for each in trials if each["seed"] % len(FAMILIES) == number]:
            print(row(family.__name__, own))
    print(row("all", trials))


if __name__ == "__main__":
    main()
