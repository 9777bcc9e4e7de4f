"""Time pajax and its peers, each job in a process of its own, and print Markdown tables. Use an idle machine."""

import argparse
import math
from pathlib import Path
from typing import Any

from experiments.bench.isolation import alone
from experiments.bench.native_peers import CORES
from experiments.bench.timing import Timing

GLASS = {"shape": (32, 32), "couplings": "bimodal"}
LONG = {"sweeps": 1, "steps": 4}

# name: the label, the function and its arguments
JOBS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "yardstick": ("C yardstick: sweeps only", "native_peers.yardstick", {}),
    "main": ("pajax: ferromagnet", "own.anneal", {}),
    "nearest": ("pajax: nearest integer", "own.anneal", {"resampling": "nearest_integer"}),
    "two": ("pajax: θ = 2", "own.anneal", {"sweeps": 2}),
    "square": ("pajax: ±J, 32×32", "own.anneal", GLASS),
    "overlap": ("pajax: ±J, 32×32, with the overlap", "own.anneal", {**GLASS, "overlap": True}),
    "cube": ("pajax: ±J, 12×12×12", "own.anneal", {**GLASS, "shape": (12, 12, 12)}),
    "ensemble16": (
        "pajax: 50 runs, L = 16, R = 4096",
        "own.anneal",
        {"shape": (16, 16), "runs": 50, "population": 4096},
    ),
    "ensemble64": ("pajax: 50 runs, R = 512", "own.anneal", {"runs": 50, "population": 512}),
    "gaussian": (
        "pajax: Gaussian, 8×8×8, R = 4096",
        "own.anneal",
        {"shape": (8, 8, 8), "couplings": "gaussian", "population": 4096},
    ),
    "large": ("pajax: R = 10⁵, θ = 1, 4 steps", "own.anneal", {**LONG, "population": 10**5}),
    "huge": ("pajax: R = 10⁶, θ = 1, 4 steps", "own.anneal", {**LONG, "population": 10**6}),
    "steps": ("pajax: ±J, 32×32, 200 steps", "own.anneal", {**GLASS, "steps": 200}),
    "textbook": ("textbook JAX kernel: sweeps only", "jax_peers.textbook", {}),
    "blackjax": ("BlackJAX tempered SMC: that kernel, resampling and ln Z", "jax_peers.blackjax_smc", {}),
    "dwave": ("dwave-samplers: simulated annealing on any graph", "native_peers.dwave", {}),
    "dwave-gaussian": ("dwave-samplers: Gaussian, 8×8×8", "native_peers.dwave", {"shape": (8, 8, 8), "gaussian": True}),
    "peapods": ("peapods: one chain a temperature, real couplings", "native_peers.peapods", {}),
    "mcising": ("mcising: one chain a temperature, uniform couplings", "native_peers.mcising", {}),
}
PEERS = ("textbook", "blackjax", "dwave", "peapods", "mcising")

# What is divided by what, and the target.
RATIOS = (
    ("ferromagnet / yardstick", "main", "yardstick", "≤ 4"),
    ("fastest peer / ferromagnet", "peer", "main", "≥ 30"),
    ("θ = 2 / yardstick", "two", "yardstick", "≤ 8"),
    ("±J, 32×32 / ferromagnet", "square", "main", "≤ 1.3"),
    ("±J, 12×12×12 / ferromagnet", "cube", "main", "≤ 1.8"),
    ("with the overlap / without", "overlap", "square", "≤ 1.15"),
    ("nearest integer / systematic", "nearest", "main", "≤ 1.1"),
    ("50 runs, L = 16 / one run, L = 64", "ensemble16", "main", "≤ 1.2"),
    ("50 runs, L = 64 / one run", "ensemble64", "main", "≤ 1.2"),
    ("dwave-samplers / pajax, Gaussian", "dwave-gaussian", "gaussian", "≥ 10"),
    ("R = 10⁶ / R = 10⁵, per flip", "huge", "large", "1"),
    ("200 steps / 20 steps, per flip", "steps", "square", "1"),
)


def _row(*cells: str | float) -> None:
    texts = (
        cell if isinstance(cell, str) else "" if math.isnan(cell) else f"{float(f'{cell:.3g}'):g}" for cell in cells
    )
    print(f"| {' | '.join(texts)} |", flush=True)


def _heading(*cells: str) -> None:
    print()
    _row(*cells)
    _row(*["---"] * len(cells))


def _print_ratios(timings: dict[str, Timing]) -> None:
    _heading("ratio", "measured", "target")
    if peers := [timings[name] for name in PEERS if name in timings]:
        timings = timings | {"peer": min(peers)}
    for label, numerator, denominator, target in RATIOS:
        if numerator in timings and denominator in timings:
            _row(label, timings[numerator].ns / timings[denominator].ns, target)
    if "huge" in timings and "large" in timings:
        growth = timings["huge"].peak_megabytes - timings["large"].peak_megabytes
        _row("growth of host memory / growth of the packed population", growth / (0.9 * 64**2 / 8), "≤ 4")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.bench", description=__doc__)
    names = [*JOBS, "races"]
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="JOB", help=", ".join(names))
    parser.add_argument("--g11", type=Path, help="the Gset instance G11, for the race to its best known cut")
    options = parser.parse_args()

    print(f"{alone('own.hardware', {})}, {CORES} cores. Unless noted: 64×64, R = 20000, θ = 10, 20 steps.")
    _heading("job", "ns per flip", "compiling, s", "peak memory, MB", "busy cores")
    timings = {}
    for name in (name for name in JOBS if name in options.only):
        label, *job = JOBS[name]
        result = alone(*job)  # type: ignore[arg-type]
        _row(label, *([result] if isinstance(result, str) else result))
        if isinstance(result, Timing):
            timings[name] = result
    _print_ratios(timings)

    if "races" in options.only:
        _heading("answer", "code", "time")
        for code in ("pajax", "BlackJAX"):
            _row("ln Z of 8×8 at β = 0.5, to 0.01", code, alone("races.time_to_log_z", {"code": code}))
        for code in ("pajax", "dwave-samplers"):
            arguments = {"code": code, "path": options.g11}
            result = alone("races.time_to_best_cut", arguments) if options.g11 else "not run: pass --g11"
            _row("the cut 564 of G11", code, result)


if __name__ == "__main__":
    main()
