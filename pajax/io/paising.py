"""The result files of PAising (Barash, Weigel, Borovský, Janke and Shchur, Comput. Phys. Commun. 220, 341, 2017)."""

import hashlib
import itertools
import math
import os

import numpy as np

from pajax._checks import whole_number
from pajax.geometry.graph import Graph, graph_of
from pajax.geometry.lattices import MAX_SPINS, lattice
from pajax.io.merging import merge
from pajax.reading.columns import column_names, find_columns, selecting, separator_of
from pajax.reading.text import Line, is_title, lines_of
from pajax.reading.unpacking import unpacked
from pajax.records.identity import Identity, unknown_contents
from pajax.records.parts import (
    MOVE_RECORDS,
    RESAMPLING_NAMES,
    Moments,
    Origin,
    Recipe,
    Traits,
    unknown_drift,
    with_unknown_terms,
)
from pajax.records.paths import THERMAL
from pajax.records.run import Run
from pajax.records.system import ISING, System

_TERMS = ("bonds", "field")  # of pajax's own ferromagnet
_COLUMNS = "beta, e, c, |m|, m², m⁴, beta F/N, S/N, R, ln Q"


_NAMES = {
    "beta": ("beta", "b", "inversetemperature"),
    "e": ("e", "en", "energy"),
    "c": ("c", "cn", "cv", "heatcapacity", "specificheat"),
    "|m|": ("absm", "mabs", "m", "mn", "magnetization", "magnetisation"),
    "m²": ("m2", "msquared"),
    "m⁴": ("m4", "mfourth"),
    "beta F/N": ("betafn", "betaf", "bf", "bfn", "f", "freeenergy"),
    "S/N": ("sn", "s", "entropy"),
    "R": ("r", "population", "populationsize", "size"),
    "ln Q": ("lnq", "logq"),
}


def _rows(lines: list[Line]) -> list[Line]:
    """The rows of data, with their columns in PAising's order even if a line of names gives another."""
    titles = list(itertools.takewhile(lambda line: not line.words or is_title(line), lines))
    for header in titles:
        found = find_columns(names := column_names(header), _NAMES)
        if len(found) == len(_NAMES) and (separator_of(header) or len(names) == len(lines[-1].words)):
            rows = (line for line in lines if line.position > header.position and line.words)
            return list(map(selecting(header, list(found.values())), rows))
        moved = any(list(_NAMES).index(role) != column for role, column in found.items())
        if moved and len(found) > len(_NAMES) // 2 and (separator_of(header) or len(names) == len(_NAMES)):
            raise header.error(
                f"no column is named {', '.join(role for role in _NAMES if role not in found)}: rename it"
            )
    return [line for line in lines[len(titles) :] if line.words]


def _table(path: str | os.PathLike, num_spins: int) -> np.ndarray:
    lines = _rows(list(lines_of(path, unpacked(path))))
    if not lines:
        raise ValueError(f"{os.fspath(path)} has no rows of {_COLUMNS}")
    for line in lines:
        line.expect(10, _COLUMNS)
    table = np.array([[line.number(column) for column in range(10)] for line in lines])
    betas, beta_f, size, log_q = table[:, [0, 6, 8, 9]].T

    # The free energy repeats the sum of ln Q, which exposes a wrong N, a lost row and a cut last number.
    mismatch = np.abs(np.diff(beta_f, prepend=-math.log(2)) + log_q / num_spins) > 2e-6 * np.abs(beta_f)
    for wrong, cause in (
        (betas[:1] != 0, "the first row must be at beta = 0"),
        (np.diff(betas, prepend=-1) <= 0, "beta must increase from row to row"),
        (
            (size < 1) | (size != np.round(size)) | (size >= 2**31),
            "the population size must be a positive whole number",
        ),
        (
            mismatch,
            f"ln Q does not match beta F/N with num_spins={num_spins}: is that right, and no row cut or missing?",
        ),
    ):
        if wrong.any():
            raise lines[wrong.argmax()].error(cause)
    return table


def _run(table: np.ndarray, graph: Graph) -> Run:
    betas, energy, heat_capacity, magnetization, square, fourth, _, _, size, log_q = table.T
    spins, steps = graph.num_spins, len(table)
    missing, zeros = np.full(steps, np.nan), np.zeros(steps)
    # The first row measures nothing: e = 0 and c = 0 hold there anyway, but its magnetization is a placeholder.
    variance = np.append(2.0 / spins, heat_capacity[1:] / (betas[1:] ** 2 * spins))
    powers = np.stack([[zeros, variance, missing, missing], [magnetization, square, missing, fourth]]).transpose(
        2, 0, 1
    )
    powers[0, 1] = np.nan
    moments = Moments(
        centre=np.stack([energy * spins, zeros], axis=1),
        scale=np.full((steps, 2), float(spins)),
        counts=size.astype(np.int32)[:, None],
        sums=(powers * size[:, None, None])[:, None],
        influence=missing[:, None],
        drift=unknown_drift(missing[:, None]),
    )
    parameters = {"couplings": np.ones(len(graph.edges), np.float32), "fields": zeros[:0]}
    origin = Origin(
        key=np.frombuffer(hashlib.sha256(size.tobytes() + log_q.astype(np.float32).tobytes()).digest()[:8], "<u4"),
        recipe=Recipe(*np.array([size[0], RESAMPLING_NAMES.index("nearest_integer"), 4, 0, 0, 0, 0, 0], np.int32)),
        update=np.int32(0),
        log_z0=np.float64(spins * math.log(2)),
        identity=Identity(parameters, *[unknown_contents((), zeros.dtype)] * 2),
        probe=zeros[:0],
        traits=Traits(np.zeros(1, bool), zeros[:0], zeros[0], np.zeros(0, bool), zeros[0], np.False_),
    )
    return Run(
        betas=betas,
        umbrella=None,
        states_by_step=None,
        log_q=log_q,
        population_size=size.astype(np.int32),
        **dict.fromkeys(("rho_t", "rho_s", "families", "largest_family", "histogram_overlap", *MOVE_RECORDS), missing),
        status=np.zeros(steps, np.int8),
        best_energy=np.float64(np.nan),
        best_state=np.full(graph.state_shape, np.nan, np.float32),
        origin=origin,
        moments=Moments._make(with_unknown_terms(*field, len(_TERMS)) for field in moments._asdict().items()),
        histogram=None,
        pairs=None,
        correlations=None,
        kept=None,
        dwell=np.ones(steps, np.int32),
        strengths=dict.fromkeys(_TERMS, missing),
        sweeps=-np.sign(np.arange(steps, dtype=np.int32)),
        system=System(
            "spins", graph, spins, (("energy", ()), ("magnetization", ())), THERMAL, ISING, _TERMS, fields=("field",)
        ),
    )


def read_paising(*paths: str | os.PathLike, num_spins: int) -> Run:
    """An ensemble with one run for each of PAising's result files. What the files lack is NaN.

    PAising simulates the square ferromagnet, so the runs also merge with pajax's own runs of
    `ferromagnet((L, L))` on the same schedule.

    Args:
        num_spins: L², which the files do not state.
    """
    if not paths:
        raise ValueError("read_paising needs at least one path")
    side = math.isqrt(whole_number("num_spins", num_spins, 1, MAX_SPINS))
    graph = graph_of(lattice((side, side))) if side**2 == num_spins else Graph(np.zeros((0, 2)), int(num_spins))
    return merge(*(_run(_table(path, graph.num_spins), graph) for path in paths))
