"""The options that name a model, and the model that they name."""

import argparse
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import pajax
from pajax.geometry.cells import LATTICE_KINDS
from pajax.models.moves.updates import CHOICES
from pajax.optimisation.instances import FORMATS, Instance

# The options that only some models take.
_OWN_OPTIONS = {
    "ferromagnet": ("lattice", "boundary", "update", "coupling", "field"),
    "spin_glass": ("lattice", "boundary", "update", "field"),
    "potts": ("lattice", "boundary", "update", "states"),
    "blume_capel": ("lattice", "boundary", "crystal_field"),
    "xy": ("lattice", "boundary", "update"),
    "heisenberg": ("lattice", "boundary", "update"),
    "instance": ("update",),
}


def _shape(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(side) for side in text.lower().split("x"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape such as 64x64") from None


def seed(text: str) -> int:
    # In 32-bit mode JAX would drop the higher bits, and two jobs could share a key.
    if not (text.isdigit() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**32 - 1}")
    return int(text)


def _seeds(text: str) -> int | range:
    if "-" not in text:
        return seed(text)
    first, last = map(seed, text.split("-", 1))
    if first > last:
        raise argparse.ArgumentTypeError(f"the range {text} is empty")
    return range(first, last + 1)


def add_file_options(command: argparse.ArgumentParser, required: bool) -> None:
    command.add_argument("--format", choices=FORMATS, required=required, help="what the instance file means")
    command.add_argument("--maximize", action="store_true", help="seek a QUBO's largest value")
    command.add_argument("--index-base", type=int, choices=(0, 1), help="where the file leaves it open")
    command.add_argument("--mirrored", choices=("add", "once"), help="if the file lists every pair in both orders")
    command.add_argument(
        "--symmetric", action=argparse.BooleanOptionalAction, help="a QUBO lists one triangle of its Q"
    )
    command.add_argument("--number", type=int, help="which instance of an OR-Library file, from 1")
    command.add_argument("--drop-unused", action=argparse.BooleanOptionalAction, help="leave out sites in no term")


def add_model_options(command: argparse.ArgumentParser) -> None:
    model = command.add_mutually_exclusive_group(required=True)
    for name in _OWN_OPTIONS:
        kind: dict[str, Any] = (
            {"type": Path, "metavar": "FILE"} if name == "instance" else {"type": _shape, "metavar": "32x32"}
        )
        model.add_argument(_flag(name), **kind)
    command.add_argument("--lattice", choices=LATTICE_KINDS, help="by default hypercubic")
    command.add_argument("--boundary", metavar="periodic|open", help="or one for each axis, such as open,periodic")
    command.add_argument("--coupling", type=float, help="J of the ferromagnet (default 1)")
    command.add_argument("--field", type=float, help="h of the ferromagnet or the spin glass (default 0)")
    command.add_argument("--states", type=int, help="q of the Potts model")
    command.add_argument("--crystal-field", type=float, help="D of the Blume-Capel model")
    command.add_argument("--couplings", choices=("bimodal", "gaussian"), default="bimodal", help="of the spin glass")
    command.add_argument(
        "--disorder-seed",
        "--disorder-seeds",
        type=_seeds,
        default=0,
        metavar="N|N-M",
        help="picks the spin glass's sample (default 0), or a range of them with both ends",
    )
    command.add_argument("--update", choices=CHOICES, help="the moves of a sweep (default metropolis)")
    add_file_options(command, required=False)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def instance(options: argparse.Namespace) -> Instance:
    if options.format is None:
        raise ValueError(f"--instance needs --format: one of {', '.join(FORMATS)}")
    extras = {
        name: getattr(options, name)
        for name in ("maximize", "index_base", "mirrored", "symmetric", "number", "drop_unused")
    }
    return pajax.read_instance(options.instance, options.format, **extras)


def model(options: argparse.Namespace, check: Callable[[pajax.SpinModel, int], None] = lambda *_: None) -> Any:
    """`check(first, count)` can refuse a range of disorder samples before they are built."""
    (kind,) = (name for name in _OWN_OPTIONS if getattr(options, name))
    given = {
        name: value for own in _OWN_OPTIONS.values() for name in own if (value := getattr(options, name)) is not None
    }
    for name in given.keys() - _OWN_OPTIONS[kind]:
        raise ValueError(f"{_flag(kind)} takes no {_flag(name)}")
    for name in {"states", "crystal_field"}.intersection(_OWN_OPTIONS[kind]) - given.keys():
        raise ValueError(f"{_flag(kind)} needs {_flag(name)}")
    if kind != "spin_glass" and isinstance(options.disorder_seed, range):
        raise ValueError(f"{_flag(kind)} has no disorder samples: a range of disorder seeds needs --spin-glass")
    if kind == "instance":
        return dataclasses.replace(instance(options).model, **given)

    boundary = given.pop("boundary", "periodic")
    boundary = boundary.split(",") if "," in boundary else boundary
    lattice = pajax.lattice(getattr(options, kind), kind=given.pop("lattice", "hypercubic"), boundary=boundary)
    if kind in ("xy", "heisenberg"):
        return pajax.vector_model(lattice, 2 if kind == "xy" else 3, **given)
    if kind != "spin_glass":
        return getattr(pajax, kind)(lattice, **given)

    def sample(number: int) -> pajax.SpinModel:
        couplings = pajax.random_couplings(jax.random.key(number), lattice, options.couplings)
        return pajax.spin_glass(couplings, lattice, **given)

    seeds = options.disorder_seed
    if not isinstance(seeds, range):
        return sample(seeds)
    check(sample(seeds[0]), len(seeds))
    return list(map(sample, seeds))
