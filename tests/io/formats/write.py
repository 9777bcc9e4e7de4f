"""Pin a release: run `python -m tests.io.formats.write` with its code, and commit the folder of its version."""

import json
from pathlib import Path

import jax
import numpy as np

import pajax
from pajax.execution import budget, checkpoint
from tests.io.formats.jobs import BETAS, CHECKPOINTS, KEY, MODELS, PLANS, SMALL, annealed, checkpointed, planned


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
    states = sum(float(np.abs(leaf + 0.5).sum()) for leaf in jax.tree.leaves(runs.states))
    return [float(x) for x in (found.log_z.value[0], found.energy.value[0], found.heat_capacity.value[0], states)]


def main():
    folder, expected = Path(__file__).parent / pajax.__version__, {}
    folder.mkdir()
    saved = {name: annealed(name, BETAS[:3]) for name in MODELS}
    saved |= {f"microcanonical {name}": pajax.microcanonical(KEY, MODELS[name], **SMALL) for name in ("ising", "potts")}
    for name, runs in saved.items():
        pajax.save(folder / f"{name.replace(' ', '-')}.npz", runs)
        expected[name] = numbers(runs)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    energies = {name: planned(name, folder / name).estimates.energy.value.tolist() for name in PLANS}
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
