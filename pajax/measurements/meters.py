"""All measurements, and those that a job makes."""

from collections.abc import Callable, Mapping
from typing import Any

from pajax._arrays import AnyArray, Constant
from pajax.measurements.correlation import Correlation
from pajax.measurements.energy import Energy, ObservedTerms
from pajax.measurements.helicity import Helicity
from pajax.measurements.magnetization import Magnetization, OrderParameter, SignedMagnetization
from pajax.measurements.meter import Meter, Sampled, Summed
from pajax.measurements.scattering import Scattering
from pajax.measurements.structure_factor import StructureFactor
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.records.system import System

METERS: tuple[type[Meter], ...] = (
    Energy,
    ObservedTerms,
    Magnetization,
    SignedMagnetization,
    Helicity,
    StructureFactor,
    Correlation,
    Scattering,
    OrderParameter,
)
BY_OPTION = {kind.option: kind for kind in METERS if kind.option}


def checked_options(options: Mapping[str, Any], model: Model) -> tuple[tuple[str, Constant], ...]:
    """`System.asked`."""
    given = {name: value for name in sorted(BY_OPTION) if (value := options[name]) is not None and value is not False}
    checked = {name: BY_OPTION[name].checked(value, model) for name, value in given.items()}
    return tuple((name, value) for name, value in checked.items() if value is not None)


def summed_meters(models: Hamiltonian, system: System) -> tuple[Summed, ...]:
    unasked = [kind() for kind in METERS if not kind.option and kind.applies(models)]
    asked = [BY_OPTION[name](value) for name, value in system.asked]
    return tuple(meter for meter in (*unasked, *asked) if isinstance(meter, Summed))


def sampled_meters(system: System) -> list[Sampled]:
    return [meter for name, value in system.asked if isinstance(meter := BY_OPTION[name](value), Sampled)]


def own_estimators(system: System) -> dict[Callable[[Any], AnyArray], bool]:
    """The meters' estimators, each with whether the runs recorded what it needs."""

    def recorded(kind: type[Meter]) -> bool:
        return kind.option in dict(system.asked) if kind.option else bool(system.graph) and kind.name in system.columns

    return {function: recorded(kind) for kind in METERS for function in kind.estimators}
