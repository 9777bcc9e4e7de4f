"""Ask which engine a model gets."""

from collections.abc import Sequence

from pajax.engines.choice import for_kernels, native_backend
from pajax.methods.samples import as_samples
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.spin_model import AnyModel
from pajax.native.library import Unavailable


class Choice:
    """Prints as a sentence, and equals its `name`."""

    def __init__(self, name: str, reason: str) -> None:
        self.name, self.reason = name, reason

    def __repr__(self) -> str:
        return f"{self.name}: {self.reason}"

    def __eq__(self, other: object) -> bool:
        return self.name == (other.name if isinstance(other, Choice) else other)

    def __hash__(self) -> int:
        return hash(self.name)


def engine(model: AnyModel | Sequence[AnyModel]) -> Choice:
    """The engine that anneals this model in β here: `.name` is "native" or "xla", and `.reason` says why.

    The native one is C++ for CPUs, which is built at its first use. The variable PAJAX_ENGINE forces either.

    Example:
        >>> pajax.engine(pajax.Target.from_energy(sample=jax.random.normal, energy=abs, move=lambda k, x, beta: x)).name
        'xla'
    """
    models = as_samples(model)[0]
    try:
        system = models.system()
        native_backend(for_kernels(models, system)[0] if isinstance(models, Hamiltonian) else models, system)
    except Unavailable as reason:
        return Choice("xla", f"the C++ engine is not used, because {reason}")
    return Choice("native", "the C++ engine is built for this CPU, and has a kernel for these terms")
