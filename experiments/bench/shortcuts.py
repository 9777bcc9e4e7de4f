"""What each special kernel of the XLA engine gains: an anneal with it, and with the next more general one."""

import contextlib
from typing import Any
from unittest import mock

from experiments.bench import own
from experiments.bench.timing import Timing

_SMALL: dict[str, Any] = {"population": 2048, "sweeps": 5, "steps": 8}
_ONE_BY_ONE = {"discrete.XlaDiscrete.has_a_kernel_for": lambda *_: False}
_GAUSSIAN = {"kind": "gaussian", "shape": (8, 8, 8), "population": 4096, "sweeps": 10}
_NO_PRODUCTS = {"discrete.products_of": lambda *_: None}
_NO_LEVELS = {"discrete.level_kernel": lambda *_: None}

# name: the label, the arguments of `own.anneal`, and the replacements in pajax.engines.xla that switch the kernel off
SHORTCUTS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "counting": (
        "ferromagnet, 32×32",
        {"shape": (32, 32), "sweeps": 10},
        {"two_states.MOST_TERMS": 0, "two_states._counting": lambda *_: None},
    ),
    "tabulated": ("Gaussian, 8×8×8", _GAUSSIAN, {"two_states.MOST_TERMS": 0}),
    "real": ("the same, R = 128", _GAUSSIAN | {"population": 128, "sweeps": 80}, _NO_LEVELS | _NO_PRODUCTS),
    "levels": ("Potts, q = 10, 32×32", {"kind": "potts", "shape": (32, 32)}, _NO_LEVELS),
    "dense": ("Gaussian, N = 512", {"kind": "dense", "shape": (512,), "population": 1024, "steps": 3}, _ONE_BY_ONE),
    "ceiling": ("Potts, q = 10, 8×8", {"kind": "potts", "shape": (8, 8), "ceiling": True}, _ONE_BY_ONE),
}


def anneal(name: str, switched_off: bool) -> Timing:
    _, arguments, replacements = SHORTCUTS[name]
    with contextlib.ExitStack() as stack:
        for place, replacement in replacements.items() if switched_off else ():
            stack.enter_context(mock.patch(f"pajax.engines.xla.{place}", replacement))
        return own.anneal(**_SMALL | arguments, engine="xla")
