"""`make glass`: the critical temperature of the three-dimensional ±J spin glass, in resumable pieces."""

import argparse
import dataclasses
import pickle
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import pajax
from pajax import Measurement

TEMPERATURES = np.linspace(1.6, 1.0, 25)
SHOWN = 20  # T = 1.1
SAMPLES = {
    "quick": {4: 32, 8: 32},
    "standard": {4: 3840, 5: 3840, 6: 3840, 8: 3840, 10: 1024, 12: 1024},
    "full": dict.fromkeys((4, 5, 6, 8, 10, 12), 3840),
}
PIECE, CHECKED_SHARE = 256, 16  # samples a file; one in so many is also annealed with twice R and θ

# Parallel tempering by peapods (validation/spin_glass_3d) at T = 1.1: ξ/L and U4; and T where L and 2 L cross.
PUBLISHED = {
    4: ("0.6205(38)", "1.4924(55)"),
    6: ("0.6362(33)", "1.4859(46)"),
    8: ("0.6446(35)", "1.4860(50)"),
    10: ("0.6497(40)", "1.4805(53)"),
    12: ("0.6482(37)", "1.4843(52)"),
}
PUBLISHED_CROSSINGS = {4: "1.204(17)", 5: "1.178(19)", 6: "1.146(18)"}
SHIFT_EXPONENT = 1.51  # ω + 1/ν, from Baity-Jesi et al., Phys. Rev. B 88, 224416 (2013)


class Piece(NamedTuple):
    overlap: pajax.Overlap
    doubled: pajax.Overlap  # of its first samples
    doubtful: tuple[int, int]  # samples, at first and in the end
    seconds: tuple[float, float]  # on all cores: the study, and the check


def _without_distribution(runs: pajax.Run) -> pajax.Overlap:
    result = pajax.overlap(runs, betas=1 / TEMPERATURES)
    nothing = np.zeros((*result.betas.shape, 0))
    return dataclasses.replace(result, distribution=nothing, distribution_error=nothing)


def anneal_piece(side: int, numbers: range) -> Piece:
    start = time.process_time()
    disorder_key, key = jax.random.split(jax.random.key(side))
    keys = jax.random.split(jax.random.fold_in(key, numbers[0]), 4)
    couplings = (pajax.random_couplings(jax.random.fold_in(disorder_key, number), (side,) * 3) for number in numbers)
    models, betas = (
        list(map(pajax.spin_glass, couplings)),
        pajax.temperature_schedule(TEMPERATURES, approach_steps=7 * side),
    )
    population, sweeps = 256 * side, np.minimum(3 + 52 * betas**3, 32).round()
    records: dict[str, Any] = {"runs": 1, "overlap": True, "structure_factor": True, "lean": True}

    runs = pajax.ensemble(keys[0], models, betas, population=population, sweeps=sweeps, **records)
    at_first = doubtful = pajax.diagnose(runs).doubtful_samples
    for attempt in (1, 2):
        if doubtful:
            effort: dict[str, Any] = {"population": 2**attempt * population, "sweeps": 2 * sweeps}
            runs = pajax.reanneal(keys[attempt], runs, models, samples=doubtful, **effort)
            doubtful = pajax.diagnose(runs).doubtful_samples
    overlap, middle = _without_distribution(runs), time.process_time()

    checked = models[: len(models) // CHECKED_SHARE]
    doubled = pajax.ensemble(keys[3], checked, betas, population=2 * population, sweeps=2 * sweeps, **records)
    seconds = (middle - start, time.process_time() - middle)
    return Piece(overlap, _without_distribution(doubled), (len(at_first), len(doubtful)), seconds)


def pieces(folder: Path, side: int, samples: int) -> Iterator[Piece]:
    for first in range(0, samples, PIECE):
        numbers = range(first, min(first + PIECE, samples))
        path = folder / f"{side}-{numbers.start}-{numbers.stop}.pickle"
        if not path.exists():
            path.with_suffix(".part").write_bytes(pickle.dumps(anneal_piece(side, numbers)))
            path.with_suffix(".part").replace(path)
        yield pickle.loads(path.read_bytes())


def _ratios(means: dict[str, np.ndarray], side: int) -> np.ndarray:
    """ξ/L and U4, along a new last axis."""
    length = np.sqrt(side**3 * means["mean_square"] / means["structure_factor"].mean(-1) - 1) / (
        2 * np.sin(np.pi / side)
    )
    return np.stack([length / side, means["mean_fourth"] / means["mean_square"] ** 2], axis=-1)


def change_on_doubling(found: list[Piece], side: int) -> Measurement:
    """In ξ/L and U4 at T = 1.1. The samples are the same, so their own scatter cancels."""

    def moments(result: pajax.Overlap, count: int) -> dict[str, Measurement]:
        return {
            name: getattr(result, name)[:count, SHOWN] for name in ("mean_square", "mean_fourth", "structure_factor")
        }

    parts = ({name: moments(getattr(p, name), len(p.doubled.betas)) for name in ("overlap", "doubled")} for p in found)
    return pajax.disorder_average(
        parts, lambda means: _ratios(means["doubled"], side) - _ratios(means["overlap"], side)
    )


def extrapolated(crossings: dict[int, Measurement]) -> Measurement:
    """The T_c of T(L, 2 L) = T_c + a L^-(ω + 1/ν), by least squares."""
    values, errors = np.array([(crossing.value, crossing.error) for crossing in crossings.values()]).T
    if len(values) < 2 or np.isnan(errors).any():
        return Measurement(np.nan, np.nan)
    fit, covariance = np.polyfit(np.array(list(crossings)) ** -SHIFT_EXPONENT, values, 1, w=1 / errors, cov="unscaled")
    return Measurement(fit[1], np.sqrt(covariance[1, 1]))


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SAMPLES, default="standard")
    parser.add_argument("--pools", type=Path, default=Path("pools/glass"), help="finished pieces and the plot go here")
    options = parser.parse_args()
    options.pools.mkdir(parents=True, exist_ok=True)

    _row("L", "samples", "ξ/L", "published", "U4", "published", "annealed again", "still doubtful", "core-hours")
    _row(*["---"] * 9)
    means, changes, checking = {}, {}, 0.0
    for side, samples in SAMPLES[options.size].items():
        found = list(pieces(options.pools, side, samples))
        mean = means[side] = pajax.disorder_average(piece.overlap for piece in found)
        length = mean.derive(lambda a: a.correlation_length / side)[SHOWN]  # noqa: B023
        kurtosis = mean.derive(lambda a: a.mean_fourth / a.mean_square**2)[SHOWN]
        doubtful, hours = np.sum([p.doubtful for p in found], 0), np.sum([p.seconds for p in found], 0) / 3600
        theirs, changes[side], checking = (
            PUBLISHED.get(side, ("", "")),
            change_on_doubling(found, side),
            checking + hours[1],
        )
        _row(side, samples, length, theirs[0], kurtosis, theirs[1], *doubtful, f"{hours[0]:.2f}")

    print("\n| L | samples | change in ξ/L | change in U4 |\n| --- | --- | --- | --- |")
    for side, change in changes.items():
        _row(side, SAMPLES[options.size][side] // CHECKED_SHARE, change[0], change[1])
    print(f"\nDoubling R and θ took {checking:.2f} core-hours.")

    ax = pajax.plot.scaling(means.values(), temperature=True)
    ax.figure.savefig(options.pools / "glass_crossing.png", dpi=130)
    print("\n| sizes | T | published |\n| --- | --- | --- |")
    crossings = {}
    for side in (side for side in means if 2 * side in means):
        try:
            crossings[side] = pajax.crossing(means[side], means[2 * side]).temperature
        except ValueError as error:
            print(error)
        else:
            _row(f"{side}, {2 * side}", crossings[side], PUBLISHED_CROSSINGS[side])
    print(f"\nT_c = {extrapolated(crossings) if crossings else 'unknown'}")


if __name__ == "__main__":
    main()
