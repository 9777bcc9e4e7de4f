"""Population annealing as an optimiser."""

import math
import time

from jax import Array

from pajax._arrays import tracing_defaults
from pajax._checks import finite_array, key_words, whole_number
from pajax.execution.staging import is_staged
from pajax.methods.more_bits import with_enough_bits
from pajax.methods.samples import checked_model
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.spin_model import AnyModel
from pajax.optimisation.continuous_search import lowest_of_anneals
from pajax.optimisation.discrete_search import USUAL_SWEEPS, Search
from pajax.optimisation.minimum import Minimum


@with_enough_bits
@tracing_defaults
def minimize(
    key: Array,
    model: AnyModel,
    *,
    population: int | None = None,
    sweeps: int | None = None,
    seconds: float | None = None,
    progress: bool | None = None,
) -> Minimum:
    """Search for a ground state of a spin model, or for the lowest energy of a `Target.from_energy`.

    Discrete spins get a schedule of about 200 steps, chosen from the scale of the couplings. For pairs of spins with
    two states, tabu search then crosses barriers such as the penalties of constraints, and the best state takes over
    the parts of the others that improve it. With no setting given, short walks of tabu search from random states come
    first, and no anneal follows if eight of them agree on the lowest energy.

    Unit vectors and a `Target` are cooled until they freeze, four times, and then follow the gradient downhill.

    Args:
        population: by default between 1024 and 65536 for discrete spins, for seconds of work on two cores; else 256.
        sweeps: by default 20, or 4 of a tuned move.
        seconds: search for this long, compiling included, with restarts of more and more sweeps. One short
            anneal is always finished, unless eight walks agree. The result then depends on the machine's speed as well
            as on the key.

    Example:
        >>> pajax.minimize(jax.random.key(0), pajax.ising([(0, 1), (1, 2), (2, 0)], -1.0)).energy
        -1.0
    """
    start, checked, words = time.monotonic(), checked_model(model), key_words(key)
    if not checked.system().thermal:
        raise TypeError("minimize needs an energy: make the Target with Target.from_energy")
    if is_staged(checked, words):
        raise TypeError("minimize evaluates exact energies on the host: call it outside jit and vmap")
    population = None if population is None else whole_number("population", population, 1)
    sweeps = None if sweeps is None else whole_number("sweeps", sweeps, 0)
    if seconds is not None and ((limit := finite_array("seconds", seconds)).shape or limit <= 0):
        raise ValueError(f"seconds must be one positive number, got {seconds!r}")
    deadline = math.inf if seconds is None else start + float(limit)

    if not (isinstance(checked, Hamiltonian) and checked.system().in_bits):
        return lowest_of_anneals(words, checked, population, sweeps, deadline)
    search = Search(words, checked, progress if seconds is None else bool(progress))
    if seconds is not None:
        search.for_a_time(deadline, population, sweeps)
    elif population or sweeps is not None or not search.settled_by_walks():
        search.once(population, USUAL_SWEEPS if sweeps is None else sweeps)
    return search.minimum()
