"""Check the model that the user passed, or the disorder samples."""

from typing import Any

import jax
import numpy as np

from pajax._arrays import PyTree, is_traced, stacked
from pajax._xla import jit_for
from pajax.execution.job import Job
from pajax.io.probes import Probed
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.models.spin_model import as_hamiltonian
from pajax.records.jobs import difference, of_system
from pajax.records.run import Run


def checked_model(model: Any, samples: bool = False) -> Model:
    """`samples` admits a model whose arrays have a leading axis of disorder samples."""
    model = as_hamiltonian(model)
    if not isinstance(model, Model):
        hint = (
            "pass its .model"
            if hasattr(model, "model")
            else "make one with hamiltonian, ferromagnet, spin_glass, Target and so on"
        )
        raise TypeError(f"model must be a pajax model, got {type(model).__name__}: {hint}")
    if len(model.sample_axes) > samples:
        raise ValueError(
            f"model holds disorder samples along axes {model.sample_axes}: "
            "ensemble takes one such axis, and jax.vmap any others"
        )
    return model


def _form_of(tree: PyTree) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, list(map(np.shape, leaves))


def _compiled_parts(model: Any) -> dict[str, Any]:
    """What samples must share, by its name in a message. Parts that are text are shown there."""
    if not isinstance(model, Hamiltonian):
        functions = {name: _form_of(getattr(model, name)) for name in ("sample", "log_density", "move", "observables")}
        return {"kind": "Target", "size": str(model.size), **functions}
    structure = model.structure
    return {
        "kind": structure.kind,
        "sites": str(structure.graph),
        "spins": structure.space,
        "update": structure.update.name,
        "composition": structure.composition,
        "terms": " and ".join(model.forms),
        **{f"rows of the term {name!r}": form.sites for name, form in model.forms.items()},
        **{f"energy function of the term {name!r}": _form_of(term) for name, term in model.terms.items()},
        "observables": _form_of(model.own),
        "order": getattr(model.order, "shape", None),
    }


def _difference_in_words(sample: Model, first: Model) -> str:
    ours, theirs = _compiled_parts(sample), _compiled_parts(first)
    name = next((name for name in ours if ours[name] != theirs.get(name)), "structure")
    return f"{name} ({ours[name]}, and not {theirs[name]})" if isinstance(ours.get(name), str) else name


def as_samples(model: Any) -> tuple[PyTree, tuple[int, ...]]:
    """The models stacked along a leading axis, and that axis if the user gave one."""
    if not isinstance(model, list | tuple):
        model = checked_model(model, samples=True)
        axes = model.sample_axes
        if axes:
            return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), model), axes
        return stacked([model]), ()
    models = [checked_model(sample) for sample in model]
    if not models:
        raise ValueError("model is an empty list: give at least one disorder sample")
    if len({type(sample) for sample in models}) == 1:
        models = list(models[0].alike(models))
    for index, sample in enumerate(models):
        if _form_of(sample) != _form_of(models[0]):
            raise ValueError(
                f"sample {index} differs from sample 0 in its {_difference_in_words(sample, models[0])}. Only "
                "strengths, factors, parameters, empty sites and the pattern of the order may differ between "
                "samples: anneal each of these models by itself"
            )
    return stacked(models), (len(models),)


def _probed(models: Model, betas: np.ndarray) -> Probed:
    return jax.vmap(Probed.of_model, (0, None))(models, betas)


def require_same_models(runs: Run, job: Job, samples: np.ndarray, betas: np.ndarray) -> None:
    """Raises unless each of the runs, of shape `(runs,)`, was made with the job's sample that `samples` names."""
    if other := difference(of_system(runs.system), of_system(job.settings.system)):
        raise ValueError(f"model is not the one that the runs were made with: they have different {other}")
    found = jit_for(_probed, job.models)(job.models, betas)
    if is_traced((found, runs)):
        return
    if not Probed.of_runs(runs).matches(jax.tree.map(lambda leaf: np.asarray(leaf)[samples], found)):
        raise ValueError("model is not the one that the runs were made with: its couplings, fields or functions differ")
