"""The options that say where an anneal goes, and how long it stays."""

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np

import pajax
from pajax._checks import one_of, whole_number
from pajax.methods.by_step import strengths_by_step
from pajax.reading.text import lines_of, without_comment
from pajax.reading.unpacking import unpacked

# What a decimal comma or a thousands separator makes of one number.
_WITH_A_COMMA = re.compile(r"[-+]?(\d+,\d+([eE][-+]?\d+)?|\d{1,3}(,\d{3})*,0\d\d(,\d{3})*)")


def numbers(given: int | Path) -> Any:
    """One for all steps, or those of a text file."""
    if not isinstance(given, Path):
        return given
    lines = list(lines_of(given, unpacked(given)))
    for line in lines:
        for word in filter(
            _WITH_A_COMMA.fullmatch, without_comment(line.text).replace(";", " ").replace(", ", " ").split()
        ):
            raise line.error(
                f"{word} may be one number or several: write decimals with a point, no thousands separator, and a "
                "space after a comma between values"
            )
    return np.array([line.number(i) for line in lines for i in range(len(line.words))])


def betas_of(options: argparse.Namespace, after: float | None = None) -> np.ndarray:
    """The schedule that the options ask for. It starts at 0, or after the last beta of earlier runs."""
    if options.betas:
        return numbers(options.betas)
    if options.temperatures:
        betas = pajax.temperature_schedule(options.temperatures, approach_steps=options.steps)
        return betas if after is None else betas[-len(options.temperatures) :]
    if options.beta_max is None:
        if not options.ramp:
            raise ValueError("say where to go: give --beta-max, --betas, --temperatures or --ramp")
        return np.zeros(0)
    steps = 100 if options.steps is None else whole_number("--steps", options.steps, 1)
    return np.linspace(after or 0, options.beta_max, steps + 1)[after is not None :]


def ramp_steps(options: argparse.Namespace) -> int:
    if options.ramp_steps is None:
        return 20 * bool(options.ramp)
    if not options.ramp:
        raise ValueError("--ramp-steps needs --ramp")
    return whole_number("--ramp-steps", options.ramp_steps, 1)


def path(options: argparse.Namespace, betas: np.ndarray, model: Any, runs: pajax.Run | None = None) -> dict[str, Any]:
    """The `betas` and `strengths` with any ramp after them. It starts from the strength that its term has by then."""
    now = dict((model[0] if isinstance(model, list) else model).strengths)
    if runs is not None:
        now |= {name: runs.strengths[name].flat[-1] for name in runs.system.moving}
    given = strengths_by_step({name: numbers(file) for name, file in options.strength}, now, len(betas))
    ends = {one_of("each name in --ramp", name, now): end for name, end in options.ramp}
    steps, strengths = ramp_steps(options), {}
    for name in (*given, *ends):
        before = given.get(name, np.full(len(betas), now[name]))
        start = np.append(now[name], before)[-1]
        strengths[name] = np.append(before, np.linspace(start, ends.get(name, start), steps + 1)[1:])
    last = betas[-1:] if runs is None or len(betas) else runs.betas.max()
    return {"betas": np.append(betas, np.repeat(last, steps)), "strengths": strengths}
