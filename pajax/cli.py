"""The `pajax` command, for job arrays and instance files."""

import argparse
import csv
import dataclasses
import io
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import pajax
from pajax._checks import whole_number
from pajax._text import SPELL_OUT
from pajax.analysis.weighting import KINDS
from pajax.io.instances import FORMATS, Instance
from pajax.io.text import read_lines
from pajax.run import RESAMPLING_NAMES, UPDATES


def _shape(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(side) for side in text.lower().split("x"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape such as 64x64") from None


def _seed(text: str) -> int:
    # In 32-bit mode JAX would drop the higher bits, and two jobs could share a key.
    if not (text.isdigit() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**32 - 1}")
    return int(text)


def _instance(options: argparse.Namespace) -> Instance:
    if options.format is None:
        raise ValueError(f"--instance needs --format: one of {', '.join(FORMATS)}")
    extras = {name: getattr(options, name) for name in ("maximize", "index_base", "mirrored")}
    return pajax.read_instance(options.instance, options.format, **extras)


def _model(options: argparse.Namespace) -> pajax.SpinModel:
    if options.ferromagnet:
        return pajax.ferromagnet(options.ferromagnet, update=options.update)
    if options.spin_glass:
        couplings = pajax.random_couplings(jax.random.key(options.disorder_seed), options.spin_glass, options.couplings)
        return pajax.spin_glass(couplings, update=options.update)
    return dataclasses.replace(_instance(options).model, update=options.update)


def _writable(options: argparse.Namespace) -> Path:
    """Checked before the work, so that none is lost."""
    path: Path = options.output
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: name a file in a writable folder that exists")
    if path.exists() and not options.force:
        raise ValueError(f"{path} exists: choose another --output, or replace it with --force")
    return path


def _run(options: argparse.Namespace) -> None:
    output = _writable(options)
    if options.betas:
        betas = np.array([line.number(i) for line in read_lines(options.betas) for i in range(len(line.words))])
    else:
        betas = np.linspace(0, options.beta_max, whole_number("--steps", options.steps, 1) + 1)
    names = ("runs", "population", "sweeps", "resampling", "overlap", "checkpoint")
    runs = pajax.ensemble(
        jax.random.key(options.seed), _model(options), betas, **{n: getattr(options, n) for n in names}
    )
    pajax.save(output, runs)
    print(f"{output}: {runs}")


def _merged(paths: Sequence[Path]) -> pajax.Run:
    parts = [pajax.load(path) for path in paths]
    try:
        return pajax.merge(*parts)
    except ValueError as error:
        raise ValueError(re.sub(r"argument (\d+)", lambda match: str(paths[int(match[1])]), str(error))) from None


def _merge(options: argparse.Namespace) -> None:
    output, runs = _writable(options), _merged(options.files)
    pajax.save(output, runs)
    print(f"{output}: {runs}")


def _report(options: argparse.Namespace) -> None:
    runs = _merged(options.files)
    estimates = pajax.estimate(runs, weights=options.weights)
    estimates = pajax.disorder_average(estimates) if len(runs.shape) == 2 else estimates
    if options.csv:
        columns = {"beta": estimates.betas, **estimates._arrays()}
        csv.writer(sys.stdout, lineterminator="\n").writerows(
            [list(columns), *np.transpose(list(columns.values())).tolist()]
        )
    else:
        print(estimates.table(), end="\n\n")
    print(pajax.diagnose(runs), file=sys.stderr if options.csv else sys.stdout)


def _minimize(options: argparse.Namespace) -> None:
    instance = _instance(options)
    best = pajax.minimize(
        jax.random.key(options.seed), instance.model, population=options.population, sweeps=options.sweeps
    )
    state = (best.state + 1) // 2 if options.format == "qubo" else best.state
    print(f"objective {instance.objective(best.energy):.16g}\nenergy {best.energy:.16g}\nfamilies {best.families}")
    print("state", *state.ravel())


def _add_file_options(command: argparse.ArgumentParser, required: bool) -> None:
    command.add_argument("--format", choices=FORMATS, required=required, help="what the instance file means")
    command.add_argument("--maximize", action="store_true", help="seek a QUBO's largest value")
    command.add_argument("--index-base", type=int, choices=(0, 1), help="where the file leaves it open")
    command.add_argument("--mirrored", choices=("add", "once"), help="if the file lists every pair in both orders")


def _add_output(command: argparse.ArgumentParser) -> None:
    command.add_argument("-o", "--output", type=Path, required=True, help="the .npz file to write")
    command.add_argument("--force", action="store_true", help="replace it if it exists")


def _add_run_options(run: argparse.ArgumentParser) -> None:
    model = run.add_mutually_exclusive_group(required=True)
    model.add_argument("--ferromagnet", type=_shape, metavar="64x64")
    model.add_argument("--spin-glass", type=_shape, metavar="32x32")
    model.add_argument("--instance", type=Path, metavar="FILE")
    run.add_argument("--couplings", choices=("bimodal", "gaussian"), default="bimodal", help="of the spin glass")
    run.add_argument("--disorder-seed", type=_seed, default=0, help="picks the spin glass's sample (default 0)")
    _add_file_options(run, required=False)
    schedule = run.add_mutually_exclusive_group(required=True)
    schedule.add_argument("--beta-max", type=float, help="anneal from 0 to here in equal steps")
    schedule.add_argument("--betas", type=Path, metavar="FILE", help="or through the betas in a text file")
    run.add_argument("--steps", type=int, default=100, help="with --beta-max (default 100)")
    run.add_argument("--seed", type=_seed, required=True, help="different for every job, such as its array index")
    run.add_argument("--population", type=int, required=True, help="R")
    run.add_argument("--sweeps", type=int, required=True, help="at each beta")
    run.add_argument("--runs", type=int, default=1, help="M (default 1)")
    run.add_argument("--resampling", choices=RESAMPLING_NAMES, default="systematic")
    run.add_argument("--update", choices=UPDATES, default="metropolis")
    run.add_argument("--overlap", action="store_true", help="record the spin overlap")
    run.add_argument("--checkpoint", type=Path, metavar="FOLDER", help="keep the work here, and resume from it")
    _add_output(run)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pajax", description="Population annealing with weighted averages.")
    parser.add_argument("--version", action="version", version=f"pajax {pajax.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, action: object, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(action=action)
        return added

    _add_run_options(command("run", _run, "anneal a model and save the runs"))

    merge = command("merge", _merge, "join saved runs into one file")
    merge.add_argument("files", type=Path, nargs="+")
    _add_output(merge)

    report = command("report", _report, "print the weighted estimates of saved runs, and the diagnosis")
    report.add_argument("files", type=Path, nargs="+")
    report.add_argument("--csv", action="store_true", help="print CSV, with the diagnosis on standard error")
    report.add_argument("--weights", choices=KINDS, default="free_energy")

    minimize = command("minimize", _minimize, "search for the optimum of an instance file")
    minimize.add_argument("instance", type=Path)
    _add_file_options(minimize, required=True)
    minimize.add_argument("--seed", type=_seed, default=0)
    minimize.add_argument("--population", type=int, help="by default chosen from the size of the instance")
    minimize.add_argument("--sweeps", type=int, default=20)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    options = _parser().parse_args(arguments)
    try:
        options.action(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the reader, such as head, has seen enough
        return 141
    except (ValueError, OSError, MemoryError, pajax.AnnealError) as error:
        print(f"pajax: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
