"""The commands' options."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pajax
from pajax.analysis.averaging.weighting import KINDS
from pajax.cli import commands, reporting
from pajax.cli.models import add_file_options, add_model_options, seed
from pajax.records.parts import RESAMPLING_NAMES


def _count_or_file(text: str) -> int | Path:
    try:
        return int(text)
    except ValueError:
        if Path(text).is_file():
            return Path(text)
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor a file") from None


def _named(kind: Callable[[str], Any], what: str) -> dict[str, Any]:
    """The keywords of an option NAME=WHAT that may be repeated."""

    def assignment(text: str) -> tuple[str, Any]:
        name, _, value = text.rpartition("=")
        try:
            if name:
                return name, kind(value)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME={what}")

    return {"type": assignment, "action": "append", "default": [], "metavar": f"NAME={what}"}


def _keep(text: str) -> int | str:
    if text != "all" and not text.isdigit():
        raise argparse.ArgumentTypeError(f'{text!r} is neither a whole number nor "all"')
    return text if text == "all" else int(text)


def _add_output(command: argparse.ArgumentParser, suffix: str = ".npz", required: bool = True) -> None:
    command.add_argument("-o", "--output", type=Path, required=required, help=f"the {suffix} file to write")
    command.add_argument("--force", action="store_true", help="replace it if it exists")


def _add_annealing(command: argparse.ArgumentParser, extends: bool) -> argparse._MutuallyExclusiveGroup:
    """Returns the choice of schedules."""
    add_model_options(command)
    schedule = command.add_mutually_exclusive_group(required=not extends)
    schedule.add_argument("--beta-max", type=float, help="anneal to here in equal steps")
    schedule.add_argument("--betas", type=Path, metavar="FILE", help="or through the betas in a text file")
    schedule.add_argument("--temperatures", type=float, nargs="+", metavar="T", help="or through these temperatures")
    command.add_argument("--steps", type=int, help="to --beta-max (default 100), or to the hottest of --temperatures")
    command.add_argument("--strength", **_named(Path, "FILE"), help="a term's strength at each beta, from a text file")
    command.add_argument("--ramp", **_named(float, "VALUE"), help="then move a term to this strength, at the last beta")
    command.add_argument("--ramp-steps", type=int, help="equal steps of --ramp (default 20)")
    command.add_argument("--dwell", type=_count_or_file, default=1, help="measurements at each step, or a file of them")
    command.add_argument(
        "--keep",
        type=_keep,
        default="all" if extends else None,
        metavar="N|all",
        help="final states of each run to save",
    )
    _add_effort(command)
    return schedule


def _add_effort(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--sweeps", type=_count_or_file, required=True, help="at each beta, or a text file with one for each"
    )
    command.add_argument("--checkpoint", type=Path, metavar="FOLDER", help="keep the work here, and resume from it")
    command.add_argument("--memory-limit", type=float, metavar="BYTES", help="in place of 80%% of the free memory")
    _add_output(command)


def _add_run_options(run: argparse.ArgumentParser) -> None:
    schedule = _add_annealing(run, extends=False)
    schedule.add_argument("--microcanonical", action="store_true", help="or lower an energy ceiling, level by level")
    run.add_argument("--seed", type=seed, required=True, help="different for every job, such as its array index")
    run.add_argument("--population", type=int, required=True, help="R")
    run.add_argument("--runs", type=int, default=1, help="M (default 1)")
    run.add_argument("--adaptive-sweeps", action="store_true", help="let a pilot run spread --sweeps over the betas")
    run.add_argument("--resampling", choices=RESAMPLING_NAMES, default="systematic")
    _add_records(run)


def _add_records(run: argparse.ArgumentParser) -> None:
    run.add_argument("--overlap", action="store_true", help="record the spin overlap")
    run.add_argument("--structure-factor", action="store_true", help="record what the correlation length needs")
    run.add_argument("--correlations", action="store_true", help="record G(r)")
    run.add_argument("--distributions", nargs="+", choices=["magnetization"], help="record what P(m) needs")
    run.add_argument("--lean", action="store_true", help="record less, for thousands of samples")


def _add_simulate_options(command: argparse.ArgumentParser) -> None:
    add_model_options(command)
    where = command.add_mutually_exclusive_group(required=True)
    where.add_argument("--betas", type=float, nargs="+", metavar="BETA", help="where the results are wanted")
    where.add_argument("--temperatures", type=float, nargs="+", metavar="T")
    command.add_argument("--error", **_named(float, "VALUE"), help="the largest error wanted, such as energy=0.001")
    command.add_argument("--seconds", type=float, help="return after about this long")
    command.add_argument("--seed", type=seed, required=True)
    command.add_argument("--checkpoint", type=Path, metavar="FOLDER", help="keep the work here, and add to it")
    _add_records(command)
    _add_output(command, required=False)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pajax", description="Population annealing with weighted averages.")
    parser.add_argument("--version", action="version", version=f"pajax {pajax.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, action: object, summary: str) -> argparse.ArgumentParser:
        added = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(action=action)
        return added

    _add_simulate_options(command("simulate", commands.simulate, "reach the errors that you ask for, with no settings"))
    _add_run_options(command("run", commands.run, "anneal a model and save the runs"))

    extend = command("extend", commands.extend, "cool runs that were saved with --keep all further")
    extend.add_argument("files", type=Path, nargs="+")
    _add_annealing(extend, extends=True)

    draw = command("draw", commands.draw, "save equally weighted states from runs that were saved with --keep")
    draw.add_argument("files", type=Path, nargs="+")
    draw.add_argument("--count", type=int, required=True)
    draw.add_argument("--seed", type=seed, default=0)
    _add_output(draw, ".npy")

    merge = command("merge", commands.merge, "join saved runs into one file")
    merge.add_argument("files", type=Path, nargs="+")
    _add_output(merge)

    stack = command("stack", commands.stack, "join saved runs of different disorder samples into one file")
    stack.add_argument("files", type=Path, nargs="+")
    _add_output(stack)

    reanneal = command("reanneal", commands.reanneal, "anneal the doubtful samples of a file afresh, with more effort")
    reanneal.add_argument("files", type=Path, nargs="+")
    add_model_options(reanneal)
    reanneal.add_argument("--seed", type=seed, required=True)
    reanneal.add_argument("--population", type=int, required=True, help="R")
    _add_effort(reanneal)

    report = command("report", reporting.report, "print the estimates of saved runs or samples, and the diagnosis")
    report.add_argument("files", type=Path, nargs="+")
    report.add_argument("--csv", action="store_true", help="print CSV, with the diagnosis on standard error")
    report.add_argument("--weights", choices=KINDS, default="free_energy")
    report.add_argument("--at", type=float, nargs="+", metavar="BETA", help="reweight to these betas")
    report.add_argument("--strength", **_named(float, "VALUE"), help="with --at, and to this strength of a term")
    report.add_argument(
        "--pairs", choices=("within", "across", "independent"), default="within", help="for the overlap"
    )

    minimize = command("minimize", commands.minimize, "search for the optimum of an instance file")
    minimize.add_argument("instance", type=Path)
    add_file_options(minimize, required=True)
    minimize.add_argument("--seed", type=seed, default=0)
    minimize.add_argument("--population", type=int, help="by default chosen from the size of the instance")
    minimize.add_argument("--sweeps", type=int, help="at each beta (default 20)")
    minimize.add_argument("--seconds", type=float, help="search for about this long")
    return parser
