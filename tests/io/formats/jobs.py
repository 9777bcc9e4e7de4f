"""The jobs behind the checkpoint folders in this directory. Each release must resume them as they stand."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pajax


def _sample(key):
    draws = jax.random.normal(key, (3,))
    return {"x": draws[:2], "y": (draws[2],)}


def _energy(state):
    return (state["x"] ** 4).sum() + (state["y"][0] - 1) ** 2


def _log_prior(state):
    return -((state["x"] ** 2).sum() + state["y"][0] ** 2) / 2


def _coarse_sample(key):
    return jax.random.normal(key, (2,)).astype(jnp.bfloat16)


def _coarse_energy(x):
    return (x.astype(float) ** 2).sum()


def _coarse_move(key, x, beta):
    return (jax.random.normal(key, (2,)) / jnp.sqrt(1 + 2 * beta)).astype(jnp.bfloat16)


_COMMON = {"key": jax.random.key(7), "betas": np.linspace(0, 1, 6), "runs": 2, "sweeps": 2, "batch_size": 1}
_COUPLINGS = np.random.RandomState(0).choice([-1, 1], (2, 6, 6))

JOBS = {
    "spins": _COMMON
    | {
        "model": pajax.spin_glass(_COUPLINGS, observables={"corner": lambda spins: spins[0, :2]}),
        "population": 48,
        "resampling": "nearest_integer",
        "overlap": True,
        "overlap_samples": 4,
        "energy_bins": 8,
    },
    "target": _COMMON
    | {
        "model": pajax.Target.from_energy(sample=_sample, energy=_energy, log_prior=_log_prior, step_size=0.5),
        "population": 48,
        "energy_bins": 8,
    },
    "bfloat16": _COMMON
    | {
        "model": pajax.Target.from_energy(sample=_coarse_sample, energy=_coarse_energy, move=_coarse_move),
        "population": 16,
        "energy_bins": 0,
    },
}

_STRIP = pajax.lattice((2, 3), kind="honeycomb", boundary=("open", "periodic"))
_NEWER = _COMMON | {"population": 32, "keep": 3, "structure_factor": True, "sweeps": [0, 1, 2, 1, 2, 3]}
JOBS_2 = {
    "glass": _NEWER
    | {
        "model": pajax.spin_glass(np.random.RandomState(0).randn(15), _STRIP),
        "overlap": True,
        "lean": True,
        "pair_observables": {"cell": lambda s, t: s[0, 0] * t[0, 0]},
    },
    "potts": _NEWER | {"model": pajax.potts(_STRIP, 5), "energy_bins": 8},
    "target": JOBS["target"] | {"keep": "all"},
}

# `write.py` made the folder of each release from those of these that it had. 0.2.0 is commit 4b20060, 0.3.0 is 82bf0ca.
_FIELDS = np.random.RandomState(1).randn(5)
MODELS = {
    "ising": pajax.ferromagnet((3, 4), coupling=0.5, field=0.25, observables={"corner": lambda spins: spins[0, 0]}),
    "graph": pajax.ising([(0, 1), (1, 2), (2, 0), (2, 3)], [1, -0.5, 0.25, 2], _FIELDS, update="heat_bath"),
    "potts": pajax.potts((3, 3), 3),
    "blume-capel": pajax.blume_capel((2, 3), 0.5),
    "xy": pajax.vector_model((3, 3), 2),
    "target": JOBS["target"]["model"],
}
_GRID = pajax.lattice((2, 3))
_PAIRS = pajax.Term(_GRID.edges, lambda s, t: 0.5 * s - s * t, factors=np.linspace(-1, 2, len(_GRID.edges)))
_TRIPLES = pajax.Term(_GRID.motif([(0, 0), (0, 1), (1, 0)]), lambda r, s, t: r * s * t, strength=0.3)
_TWISTS = pajax.Term(_GRID.edges[:4], lambda s, t, d: d @ jnp.cross(s, t), parameters=np.eye(4, 3) + 0.5)
_RING = np.column_stack([np.arange(6), np.arange(1, 7) % 6])
_TERMS = {"pairs": _PAIRS, "triples": _TRIPLES}
MODELS |= {
    "written": pajax.hamiltonian(_GRID, spins=(-1, 0, 1), terms=_TERMS),
    "alloy": pajax.hamiltonian(_GRID, spins=(0, 1, 2), terms=_TERMS, composition=(3, 2, 1)),
    "flips": pajax.hamiltonian(_GRID, spins=(-1, 1), terms=_TERMS, update=["metropolis", pajax.Flip([[0, 1, 2]])]),
    "twisted": pajax.hamiltonian(_GRID, spins=pajax.unit_vectors(3), terms={"twists": _TWISTS}),
    "dipoles": pajax.hamiltonian(
        _GRID, spins=pajax.unit_vectors(3), terms={"dipoles": pajax.dipoles(_GRID, strength=0.1)}
    ),
    "ice": pajax.hamiltonian(_GRID, spins=(-1, 1), terms=_TERMS, update=["metropolis", pajax.Loop(_RING, (1, -1))]),
}
_OPTIONS = {
    "alloy": {"wavevectors": [[0, 1], [np.pi, 0]], "dwell": 2},
    "twisted": {"overlap": True, "overlap_samples": 4},
}
SMALL = {"runs": 2, "population": 32, "sweeps": 2, "batch_size": 1, "keep": "all"}
KEY, BETAS = _COMMON["key"], _COMMON["betas"]


def annealed(name, betas=BETAS, key=KEY, **options):
    return pajax.ensemble(key, MODELS[name], betas, **SMALL, **_OPTIONS.get(name, {}), **options)


def under_an_umbrella(name, **options):
    return annealed(
        name, umbrella={"stiffness": 0.1 * (BETAS > 0.3), "centre": -6 - 6 * BETAS, "tilt": 0.1 * BETAS}, **options
    )


def checkpointed(name, folder):
    """The calls whose checkpoints were stopped half way through their second run."""
    kind, _, model = name.rpartition(" ")
    if kind == "microcanonical":
        return pajax.microcanonical(KEY, MODELS[model], checkpoint=folder, **SMALL)
    if kind == "umbrella":
        return under_an_umbrella(model, checkpoint=folder)
    if kind == "extended":
        warm = pajax.load(Path(__file__).parent / f"0.2.0/{model}.npz")
        return pajax.extend(warm, MODELS[model], np.linspace(0.5, 1, 6), sweeps=2, batch_size=1, checkpoint=folder)
    return annealed(model, checkpoint=folder)


def _drawn(key):
    return pajax.ising([(0, 1), (1, 2), (2, 0)], jax.random.normal(key, (3,)))


_ALIKE = pajax.Term(np.transpose(np.triu_indices(36, 1)), lambda s, t: s == t, strength=-1 / 36)
PLANS = {
    "plan": (pajax.ferromagnet((3, 4)), {}),
    "plan-plane": (pajax.ferromagnet((3, 4)), {"strengths": {"field": [0.1, 0.3]}, "lean": True}),
    "plan-samples": (_drawn, {"errors": {"overlap.mean_square": 0.1}}),
    "plan-target": (
        pajax.Target.from_energy(sample=_sample, energy=_energy, log_prior=_log_prior),
        {"keep": 2, "lean": True},
    ),
    "plan-umbrella": (
        pajax.hamiltonian(36, spins=range(12), terms={"alike": _ALIKE}),
        {"betas": None, "temperatures": 1 / 6, "energy_bins": 24},
    ),
}


def planned(name, folder):
    model, options = PLANS[name]
    options = {"betas": [0.2], "errors": {"log_z": 0.1}} | options
    return pajax.simulate(KEY, model, checkpoint=folder, progress=False, **options)


CHECKPOINTS = [*MODELS, "microcanonical potts", "extended ising", "umbrella potts"]
