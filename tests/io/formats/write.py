"""Pin a release: run `python -m tests.io.formats.write` with its code, and commit the folder of its version."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np

import pajax
from pajax.execution import budget, checkpoint
from pajax.simulation import remedies
from tests.io.formats.jobs import (
    BETAS,
    CHECKPOINTS,
    KEY,
    MODELS,
    PLANS,
    SMALL,
    annealed,
    checkpointed,
    planned,
    under_an_umbrella,
)


class Stopped(Exception):
    pass


def stop_in_the_second_run():
    budget._CHUNK_SECONDS = checkpoint._LEAST_SECONDS = checkpoint._SECONDS_PER_SECOND_WRITING = 0
    budget.cpu_cores, write = lambda: 1, checkpoint.write_arrays

    def stopping(path, arrays):
        write(path, arrays)
        if path.name.startswith("partial") and arrays["log_q"].shape[1] >= 4 and any(path.parent.glob("finished-*")):
            raise Stopped

    checkpoint.write_arrays = stopping


def numbers(runs):
    found = pajax.reweight(runs, [0.3])
    states = runs.states if runs.umbrella is None else runs.states_by_step
    states = sum(float(np.abs(leaf + 0.5).sum()) for leaf in jax.tree.leaves(states))
    return [float(x) for x in (found.log_z.value[0], found.energy.value[0], found.heat_capacity.value[0], states)]


def main():
    folder, expected = Path(__file__).parent / pajax.__version__, {}
    folder.mkdir()
    saved = {name: annealed(name, BETAS[:3]) for name in MODELS}
    saved |= {f"microcanonical {name}": pajax.microcanonical(KEY, MODELS[name], **SMALL) for name in ("ising", "potts")}
    saved["umbrella potts"] = under_an_umbrella("potts")
    for name, runs in saved.items():
        pajax.save(folder / f"{name.replace(' ', '-')}.npz", runs)
        expected[name] = numbers(runs)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    remedies._CHEAP_SECONDS = remedies._FAR_BEYOND = 0  # so that even a small model gets an umbrella
    results = {name: planned(name, folder / name) for name in PLANS}
    assert results["plan-umbrella"].runs.umbrella is not None
    shutil.rmtree(folder / "plan-umbrella/sample-0-stage-0")  # its rejected runs are large, and never read again
    (folder / "results").mkdir()
    for name in ("plan", "plan-plane", "plan-samples"):
        pajax.save(folder / "results" / f"{name}.npz", results[name])
    energies = {name: result.estimates.energy.value.tolist() for name, result in results.items()}
    (folder / "plans.json").write_text(json.dumps(energies, indent=1) + "\n")
    stop_in_the_second_run()
    for name in CHECKPOINTS:
        try:
            checkpointed(name, folder / f"checkpoint-{name.replace(' ', '-')}")
        except Stopped:
            print(name, "is pinned")
    for lock in folder.rglob("*.lock"):
        lock.unlink()


if __name__ == "__main__":
    main()
