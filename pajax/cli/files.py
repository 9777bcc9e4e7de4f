"""Saved runs from several files."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import scipy.sparse

import pajax
from pajax.io.merging import difference_between
from pajax.records.run import checked_runs
from pajax.records.sameness import close
from pajax.records.samples import constants, differing_constant, fingerprints, first_occurrences


def joined(paths: Sequence[Path], join: Callable[..., pajax.Run] = pajax.merge) -> pajax.Run:
    """An error names the files."""
    parts = [pajax.load(path) for path in paths]
    try:
        return join(*parts)
    except ValueError as error:
        raise ValueError(re.sub(r"argument (\d+)", lambda match: str(paths[int(match[1])]), str(error))) from None


def by_samples(paths: Sequence[Path]) -> list[tuple[list[Path], Callable[..., pajax.Run]]]:
    """Groups of files with no disorder sample in common, each with the way to join it."""
    prints, uniform, first = [], [], checked_runs(pajax.load(paths[0]))
    first = first[(0,) * len(first.shape)] if first.shape else first
    for path in paths:
        runs = checked_runs(pajax.load(path))
        each = fingerprints(runs.origin)
        prints.append(np.atleast_2d(each[..., 0, :] if runs.shape else each))
        uniform.append(constants(runs.origin))
        if difference := difference_between(first, runs):
            raise ValueError(f"{path} cannot go with {paths[0]}: it {difference}")
    if parameter := differing_constant(uniform):
        raise ValueError(
            f"the runs differ in {parameter}, so they are different models and no disorder samples: report each alone"
        )
    file = np.repeat(np.arange(len(paths)), list(map(len, prints)))
    links = scipy.sparse.coo_array((np.ones(len(file)), (file, file[first_occurrences(prints)])), (len(paths),) * 2)
    count, group = scipy.sparse.csgraph.connected_components(links, directed=False)

    def described(files: np.ndarray) -> tuple[list[Path], Callable[..., pajax.Run]]:
        ours = prints[files[0]]
        alike = all(prints[i].shape == ours.shape and close(prints[i], ours, 1e-3).all() for i in files)
        return [paths[i] for i in files], pajax.merge if alike else pajax.stack

    return [described(np.flatnonzero(group == number)) for number in range(count)]
