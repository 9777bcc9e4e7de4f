"""`pajax report`. Files of different disorder samples are read one at a time."""

import argparse
import csv
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import pajax
from pajax._text import as_cell
from pajax.cli.files import by_samples, joined


def _write_csv(columns: dict[str, np.ndarray]) -> None:
    csv.writer(sys.stdout, lineterminator="\n").writerows(
        [list(map(as_cell, columns)), *np.transpose(list(columns.values())).tolist()]
    )


def _print_levels(runs: pajax.Run, as_csv: bool) -> None:
    found = pajax.density_of_states(runs)
    if as_csv:
        _write_csv(
            {"energy": found.energies, "log_states": found.log_states.value, "log_states_error": found.log_states.error}
        )
        return
    print(f"{'energy':>10}  log_states")
    for level, energy in enumerate(found.energies):
        print(f"{energy:10.8g}  {found.log_states[level]}{'  * doubtful' * bool(found.doubtful[level])}")
    print(f"{len(found.unreached)} conceivable levels were not reached.\n")


def report(options: argparse.Namespace) -> None:
    groups = by_samples(options.files)

    @functools.lru_cache(maxsize=1)
    def load(group: int) -> pajax.Run:
        return joined(*groups[group])

    def parts() -> Iterator[pajax.Run]:
        return map(load, range(len(groups)))

    system, one_sample = load(0).system, len(groups) == 1 and len(load(0).shape) == 1

    def averaged(analyse: Callable[[pajax.Run], Any]) -> Any:
        return analyse(load(0)) if one_sample else pajax.disorder_average(map(analyse, parts()))

    if options.at and options.weights != "free_energy":
        raise ValueError("--at reweights with the free-energy weights: leave out --weights")
    if options.strength and not options.at:
        raise ValueError("--strength reweights: give the betas with --at")
    if system.under_ceiling and not options.at:
        if not one_sample:
            raise ValueError("samples differ in their energy levels: report each alone, or pass --at")
        _print_levels(load(0), options.csv)
    else:
        at_steps = functools.partial(pajax.estimate, weights=options.weights)
        between = functools.partial(pajax.reweight, betas=options.at, strengths=dict(options.strength))
        tables = {"": averaged(between if options.at else at_steps)}
        if system.pairing and not options.at:
            tables["overlap."] = averaged(
                functools.partial(pajax.overlap, pairs=options.pairs, weights=options.weights)
            )
        if options.csv:
            columns: dict[str, np.ndarray] = {}
            for prefix, table in reversed(tables.items()):
                columns = {prefix + name: array for name, array in table.arrays(columns).items()} | columns
            _write_csv({"beta": tables[""].betas, **tables[""].path(), **columns})
        else:
            print("\n\nThe overlap:\n".join(table.table() for table in tables.values()), end="\n\n")

    diagnosis, stream = pajax.diagnose(load(0) if one_sample else parts()), sys.stderr if options.csv else sys.stdout
    print(diagnosis, file=stream)
    if len(groups) > 1 and diagnosis.doubtful_samples:
        ends = np.cumsum([np.prod(part.shape[:-1]) for part in parts()])
        doubted = np.unique(np.searchsorted(ends, diagnosis.doubtful_samples, side="right"))
        print("Doubtful samples are in:", *(path for group in doubted for path in groups[group][0]), file=stream)
