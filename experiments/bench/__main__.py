"""Time pajax and its peers, each job in a process of its own, and print Markdown tables. Use an idle machine."""

import argparse
import math
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.bench import alloy_race, evidence_race, first_calls, optimum_race
from experiments.bench.isolation import alone
from experiments.bench.native_peers import CORES
from experiments.bench.shortcuts import SHORTCUTS

GLASS = {"kind": "bimodal", "shape": (32, 32)}
CUBE = {"kind": "gaussian", "shape": (8, 8, 8), "population": 4096}
DENSE = {"kind": "dense", "population": 1024, "sweeps": 4, "steps": 5}
SMALL = {"shape": (32, 32), "population": 4096}
STUDY = {"kind": "bimodal", "shape": (12, 12, 12), "population": 4096, "runs": 4, "overlap": True, "lean": True}
CLUSTERS = {"population": 1024, "sweeps": 2}
XY_CLUSTERS = {"kind": "xy wolff", "shape": (32, 32), "population": 256, "beta": 1.12}
MAGNET = {"shape": (10, 10, 10), "population": 512}
LEVELS = {"shape": (12, 12), "population": 4096}
LONG = {"sweeps": 1, "steps": 4}
SAMPLES = {"kind": "bimodal", "shape": (6, 6, 6), "samples": 1000, "population": 1024, "overlap": True}

# name: the label, and the arguments of `own.anneal`
OWN: dict[str, tuple[str, dict[str, Any]]] = {
    "main": ("ferromagnet", {}),
    "written": ("the ferromagnet, written with hamiltonian", {"kind": "written"}),
    "j1-j2": ("J1-J2, g = 0.67", {"kind": "j1_j2"}),
    "baxter-wu": ("Baxter-Wu", {"kind": "baxter_wu"}),
    "short": ("the ferromagnet, θ = 2", {"sweeps": 2}),
    "four": ("4 runs", {"runs": 4}),
    "nearest": ("nearest integer", {"resampling": "nearest_integer"}),
    "huge": ("R = 10⁶, θ = 1, 4 steps", {**LONG, "population": 10**6}),
    "square": ("±J, 32×32", GLASS),
    "overlap": ("±J, 32×32, with the overlap", {**GLASS, "overlap": True}),
    "diluted": ("{0, ±J}, 32×32", {**GLASS, "kind": "diluted"}),
    "field": ("±J and ±h, 32×32", {**GLASS, "kind": "field"}),
    "graph": ("±1, random graph of degree 20, R = 4096", {"kind": "degree 20", "shape": (2000,), "population": 4096}),
    "samples": ("1000 samples, ±J, 6×6×6, R = 1024, with the overlap", SAMPLES),
    "gaussian": ("Gaussian, 8×8×8, R = 4096", CUBE),
    "dense": ("dense Gaussian, N = 512, R = 1024, θ = 4", {**DENSE, "shape": (512,)}),
    "denser": ("the same, N = 2000", {**DENSE, "shape": (2000,)}),
    "dipoles": (
        "a cube of 1000 dipoles with exchange, R = 1024, θ = 4",
        {**DENSE, "kind": "dipoles", "shape": (10,) * 3},
    ),
    "ions": ("1000 ions that swap, the same", {**DENSE, "kind": "ions", "shape": (10,) * 3}),
    "potts": ("Potts, q = 10, 32×32, R = 4096", {**SMALL, "kind": "potts"}),
    "clock": ("6-state clock, the same", {**SMALL, "kind": "clock 6"}),
    "potts-128": ("Potts, q = 128, the same", {**SMALL, "kind": "potts 128"}),
    "clock-128": ("128-state clock, the same", {**SMALL, "kind": "clock 128"}),
    "capel": ("Blume-Capel, the same", {**SMALL, "kind": "blume_capel"}),
    "xy": ("XY, 32×32, R = 512, two updates a spin", {**SMALL, "kind": "xy", "population": 512}),
    "heisenberg": ("Heisenberg, the same", {**SMALL, "kind": "heisenberg", "population": 512}),
    "clock-5": ("5-state clock, 32×32, R = 4096", {**SMALL, "kind": "clock 5"}),
    "random-potts": ("Potts with random bonds, q = 8, the same", {**SMALL, "kind": "random potts"}),
    "table-8": ("a random table of 8 states with random bonds, the same", {**SMALL, "kind": "table 8"}),
    "table-20": ("the same with 20 states", {**SMALL, "kind": "table 20"}),
    "alloy": ("4 species on fcc, two shells, N = 500, R = 4096", {**SMALL, "kind": "alloy", "shape": (5, 5, 5)}),
    "swaps": ("the same with swaps", {**SMALL, "kind": "swaps", "shape": (5, 5, 5)}),
    "axis": ("Heisenberg with an easy axis, 10×10×10, R = 512, two updates", {**MAGNET, "kind": "easy axis"}),
    "shells": ("the same on bcc with five shells, N = 1024", {**MAGNET, "kind": "five shells", "shape": (8, 8, 8)}),
    "biquadratic": ("biquadratic exchange with an easy axis, 10×10×10, R = 512", {**MAGNET, "kind": "biquadratic"}),
    "cubic": ("Heisenberg with cubic anisotropy, the same", {**MAGNET, "kind": "cubic"}),
    "nematic": ("Lebwohl-Lasher, the same", {**MAGNET, "kind": "nematic"}),
    "small-potts": ("Potts, q = 10, 12×12, R = 4096", {**LEVELS, "kind": "potts", "steps": 200}),
    "ceiling": ("the same under a ceiling", {**LEVELS, "kind": "potts", "ceiling": True}),
    "whole": (
        "a table of whole numbers, 6×6, R = 4096",
        {**LEVELS, "kind": "whole table", "shape": (6, 6), "steps": 200},
    ),
    "whole-ceiling": (
        "that table under a ceiling",
        {**LEVELS, "kind": "whole table", "shape": (6, 6), "ceiling": True},
    ),
    "wolff": ("Wolff: 64×64, R = 1024, θ = 2", {**CLUSTERS, "kind": "wolff", "beta": 0.45}),
    "potts-wolff": ("Wolff: Potts, q = 3, the same", {**CLUSTERS, "kind": "potts wolff", "beta": 1.02}),
    "xy-wolff": ("Wolff: XY, 32×32, R = 256, θ = 2", {**CLUSTERS, **XY_CLUSTERS}),
    "waves": ("4 runs with the structure factor", {"runs": 4, "structure_factor": True}),
    "potts-waves": ("Potts with the structure factor", {**SMALL, "kind": "potts", "structure_factor": True}),
    "study": ("4 runs, ±J, 12×12×12, R = 4096, with the overlap, lean", STUDY),
    "study-waves": ("the same with the structure factor", {**STUDY, "structure_factor": True}),
}

ON_BOTH = (
    "main",
    "short",
    "gaussian",
    "baxter-wu",
    "j1-j2",
    "potts",
    "clock",
    "xy",
    "graph",
    "clock-5",
    "biquadratic",
    "swaps",
    "wolff",
    "potts-wolff",
    "xy-wolff",
    "dipoles",
    "ions",
)

# The like line of lanes.cc.
LANES = {
    "clock-5": "5-state clock, 4 links",
    "random-potts": "8 states, 4 links",
    "table-8": "8 states, 4 links",
    "table-20": "20 states, 4 links",
    "alloy": "4 species, 18 links",
    "swaps": "the same, swaps",
    "axis": "easy axis, 6 links",
    "shells": "easy axis, 58 links",
    "biquadratic": "biquadratic, 6 links",
    "cubic": "easy axis, 6 links",
    "nematic": "biquadratic, 6 links",
}

# name: the label, the function and its arguments
JOBS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "yardstick": ("C yardstick: sweeps only", "native_peers.yardstick", {}),
    **{name: (f"pajax: {label}", "own.anneal", arguments) for name, (label, arguments) in OWN.items()},
    **{f"{name}-xla": (f"XLA: {OWN[name][0]}", "own.anneal", OWN[name][1] | {"engine": "xla"}) for name in ON_BOTH},
    **{f"{name}-lanes": (f"lanes.cc: {line}", "native_peers.lanes", {"line": line}) for name, line in LANES.items()},
    **{
        f"{name}-{state}": (
            f"XLA, {name} kernel {state}: {label}",
            "shortcuts.anneal",
            {"name": name, "switched_off": off},
        )
        for name, (label, *_) in SHORTCUTS.items()
        for state, off in (("on", False), ("off", True))
    },
    "dense-product": ("512 multiply-adds of a large matrix product", "native_peers.matrix_product", {"count": 512}),
    "denser-product": ("2000 of them", "native_peers.matrix_product", {"count": 2000}),
    "dipoles-product": ("9000 of them", "native_peers.matrix_product", {"count": 9000}),
    "textbook": ("textbook JAX kernel: sweeps only", "jax_peers.textbook", {}),
    "blackjax": ("BlackJAX tempered SMC: that kernel, resampling and ln Z", "jax_peers.blackjax_smc", {}),
    "thrml": ("thrml: block Gibbs sweeps only", "jax_peers.thrml", {}),
    "dwave": ("dwave-samplers: simulated annealing on any graph", "native_peers.dwave", {}),
    "dwave-gaussian": ("dwave-samplers: Gaussian, 8×8×8", "native_peers.dwave", {"shape": (8, 8, 8), "gaussian": True}),
    "peapods": ("peapods: one chain a temperature, real couplings", "native_peers.peapods", {}),
    "mcising": ("mcising: one chain a temperature, uniform couplings", "native_peers.mcising", {}),
    "spirit": ("Spirit: that cube of dipoles, one step of thermal dynamics", "native_peers.spirit", {}),
    "alps": ("ALPS: Heisenberg, 32×32, one update a spin", "native_peers.alps", {}),
}
_CACHED = "pajax: ferromagnet, in a second process with the cache"
PEERS = ("textbook", "blackjax", "thrml", "dwave", "peapods", "mcising")

# What is divided by what.
RATIOS = (
    *((f"{OWN[name][0]} / yardstick", name, "yardstick") for name in ON_BOTH[:8]),
    *((f"XLA / native: {OWN[name][0]}", f"{name}-xla", name) for name in ON_BOTH),
    *((f"{OWN[name][0]} / lanes.cc", name, f"{name}-lanes") for name in LANES),
    *((f"XLA without its {name} kernel / with", f"{name}-off", f"{name}-on") for name in SHORTCUTS),
    ("under a ceiling / without: Potts", "ceiling", "small-potts"),
    ("the same: a table of whole numbers", "whole-ceiling", "whole"),
    ("dense, N = 512 / its matrix product", "dense", "dense-product"),
    ("dense, N = 2000 / its matrix product", "denser", "denser-product"),
    ("dipoles / their matrix product", "dipoles", "dipoles-product"),
    ("ions / their matrix product", "ions", "denser-product"),
    ("Spirit / pajax, dipoles", "spirit", "dipoles"),
    ("ALPS / pajax, Heisenberg", "alps", "heisenberg"),
    ("fastest peer / one run", "peer", "main"),
    ("dwave-samplers / pajax, Gaussian", "dwave-gaussian", "gaussian"),
    ("written with hamiltonian / ferromagnet", "written", "main"),
    ("with the overlap / without", "overlap", "square"),
    ("{0, ±J} / ±J", "diluted", "square"),
    ("with fields / without", "field", "square"),
    ("degree 20, with 5 times the bonds / ±J", "graph", "square"),
    ("1000 samples / one run", "samples", "main"),
    ("with the structure factor / without: ferromagnet", "waves", "four"),
    ("the same: Potts", "potts-waves", "potts"),
    ("the same: glass", "study-waves", "study"),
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


def _time_jobs(names: list[str], rounds: int) -> None:
    """Each round times every job once, so that a slow spell of the machine hits both sides of a ratio."""
    with tempfile.TemporaryDirectory() as folder:
        jobs = JOBS | {"cached": (_CACHED, "own.anneal", {"cache": folder})}
        if "cached" in names:
            alone(*jobs["cached"][1:])
        results = [{name: alone(*jobs[name][1:]) for name in jobs if name in names} for _ in range(rounds)]
    _heading("job", "ns per flip", "compiling, s", "peak memory, MB", "busy cores")
    times = {}
    for name, first in results[0].items():
        if isinstance(first, str):
            _row(jobs[name][0], first)
            continue
        timings = np.array([result[name] for result in results])
        times[name] = timings[:, 0]
        _row(jobs[name][0], *np.median(timings, axis=0))
    if peers := [times[name] for name in PEERS if name in times]:
        times["peer"] = min(peers, key=np.median)
    _heading("ratio", "median", "least", "most")
    for label, numerator, denominator in RATIOS:
        if numerator in times and denominator in times:
            ratios = times[numerator] / times[denominator]
            _row(label, np.median(ratios), ratios.min(), ratios.max())


def _race(label: str, function: str, codes: Iterable[Any], rounds: int, **arguments: Any) -> None:
    """A row of median times. The codes take turns, and each round has its own seed."""
    turns = [[alone(function, {"code": code, "seed": seed} | arguments) for code in codes] for seed in range(rounds)]
    _row(label, *map(_median, zip(*turns, strict=True)))


def _median(results: Sequence[tuple[float, str] | str]) -> str:
    """Of seconds, each with a remark. Text stands for a code that was not run."""
    timed = sorted(result for result in results if not isinstance(result, str))
    if len(timed) < len(results):
        return next(result for result in results if isinstance(result, str))
    seconds, remark = timed[len(timed) // 2]
    return f"{seconds:.3g} s, from {timed[0][0]:.3g} to {timed[-1][0]:.3g}" + f" ({remark})" * bool(remark)


def _time_first_calls(other: Path | None, rounds: int) -> None:
    codes: dict[str, tuple[Path | None, bool]] = {"the very first call": (None, True), "afterwards": (None, False)}
    if other:
        codes |= {f"{other.name}: {name}": (other, very_first) for name, (_, very_first) in codes.items()}
        alone("first_calls.seconds", {"code": (other, False), "seed": 0, "name": next(iter(first_calls.JOBS))})
    _heading("job", *codes)
    for name in first_calls.JOBS:
        _race(name, "first_calls.seconds", codes.values(), rounds, name=name)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.bench", description=__doc__)
    names = [*JOBS, "cached", "drawn", "first", "readme", "races", "alloys", "evidence", "optima"]
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="JOB", help=", ".join(names))
    parser.add_argument(
        "--gset", type=Path, default=Path(), help="a folder with the Gset instances G14.txt and G22.txt"
    )
    parser.add_argument("--beside", type=Path, help="another checkout of pajax, whose first calls are timed in turn")
    parser.add_argument("--rounds", type=int, default=3, help="timings of each job, taken in turn")
    options = parser.parse_args()

    print(f"{alone('own.hardware', {})}, {CORES} cores. Unless noted: 64×64, R = 20000, θ = 10, 20 steps.")
    if set(options.only) & {*JOBS, "cached"}:
        _time_jobs(options.only, options.rounds)
    if "drawn" in options.only:
        _heading("drawn Hamiltonians, 32×32", "models", "ns for a link: median", "worst", "worst / median")
        for kind, times in alone("own.drawn_links", {}).items():
            _row(kind, len(times), np.median(times), max(times), max(times) / np.median(times))
    if "first" in options.only:
        _time_first_calls(options.beside, options.rounds)
    if "readme" in options.only:
        _heading("the README's", "a new process")
        for number, name in enumerate(("model", "material", "posterior")):
            _row(name, _median([alone("own.readme_example", {"number": number}) for _ in range(options.rounds)]))

    if "races" in options.only:
        _heading("answer", "pajax", "BlackJAX, then peapods")
        _race("ln Z of 8×8 at β = 0.5, to 0.01", "log_z_race.time_to_log_z", ("pajax", "BlackJAX"), options.rounds)
        binder = "the Binder cumulant of 128×128 at β_c, to 0.001"
        _race(binder, "binder_race.time_to_binder", ("pajax", "peapods"), options.rounds, side=128)
        glass = "[⟨q²⟩] of the 8×8×8 ±J glass at T = 1.1, to 0.005"
        _race(glass, "glass_race.time_to_overlap", ("pajax", "peapods"), options.rounds)

    if "alloys" in options.only:
        _heading("c of Cu₃Au to", "pajax", "mchammer")
        chains = [alone("alloy_race.theirs", {"seed": seed}) for seed in range(options.rounds)]
        for error in alloy_race.ERRORS:
            ours = [alone("alloy_race.ours", {"error": error, "seed": seed}) for seed in range(options.rounds)]
            _row(error, _median(ours), _median([each if isinstance(each, str) else each[error] for each in chains]))

    if "evidence" in options.only:
        _heading("ln Z to 0.05", *evidence_race.CODES)
        with tempfile.TemporaryDirectory() as cache:
            for name in evidence_race.PROBLEMS:
                where = {"name": name, "cache": cache}
                _race(name, "evidence_race.time_to_evidence", evidence_race.CODES, options.rounds, **where)

    if "optima" in options.only:
        _heading("problem", *optimum_race.SETTINGS)
        for problem in optimum_race.PROBLEMS:
            where = {"problem": problem, "folder": options.gset}
            results = [alone("optimum_race.attempts", {"code": code, **where}) for code in optimum_race.SETTINGS]
            _row(problem, *optimum_race.verdicts(problem, options.gset, results))


if __name__ == "__main__":
    main()
