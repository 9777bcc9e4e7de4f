"""The few numbers of each run that the figures need, in files that are small enough for git."""

from pathlib import Path

import numpy as np

import pajax

Summary = dict[str, np.ndarray]  # each array has a row for each run, or for each group of runs
THERMAL, MAGNETIC = ("energy", "heat_capacity"), ("magnetization", "susceptibility")
MEANS = THERMAL + MAGNETIC


def summary_of(runs: pajax.Run, each: pajax.Estimates, steps: np.ndarray, names: tuple[str, ...] = MEANS) -> Summary:
    """What the weights need at all steps, and each run's own estimates at some."""
    means = {name: getattr(each, name).value[..., steps] for name in names}
    return {"log_q": runs.log_q, "population_size": runs.population_size} | means


def joined(pieces: list[Summary]) -> Summary:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def write(path: Path, summary: Summary) -> None:
    """Keeps the first run, and the others' distances from it in 16 bits. That moves a distance by at most 0.05%."""
    arrays = {f"first {name}": np.nan_to_num(np.asarray(values[0], float)) for name, values in summary.items()}
    arrays |= {name: np.asarray(values - arrays[f"first {name}"], np.float16) for name, values in summary.items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_suffix(".part").open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)
    path.with_suffix(".part").replace(path)


def read(path: Path) -> Summary:
    with np.load(path) as arrays:
        return {name: arrays[f"first {name}"] + arrays[name] for name in arrays if not name.startswith("first ")}
