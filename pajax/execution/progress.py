"""The progress bar."""

import contextlib
import importlib.util
import sys
from typing import Any, TypeAlias

import tqdm

Shown: TypeAlias = bool | tqdm.tqdm | None  # the user's choice, or the bar of some larger work that a job is a part of


def progress_bar(total: int, done: int, wanted: Shown) -> Any:
    """Counts annealing steps. By default it shows after two seconds, in a terminal or a notebook."""
    if isinstance(wanted, tqdm.tqdm):
        return contextlib.nullcontext(wanted)
    notebook = "ipykernel" in sys.modules
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    bar = tqdm.tqdm
    if notebook and importlib.util.find_spec("ipywidgets"):
        bar = importlib.import_module("tqdm.auto").tqdm
    return bar(
        total=total,
        initial=done,
        desc="annealing",
        unit="step",
        smoothing=0.05,
        disable=not (watched if wanted is None else wanted),
        delay=2 if wanted is None else 0,
    )
