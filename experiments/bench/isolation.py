"""A process for each job, so that it compiles afresh and has its own peak memory."""

import importlib
import multiprocessing
import subprocess
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def _call(function: str, arguments: dict[str, Any]) -> Any:
    module, name = function.split(".")
    return getattr(importlib.import_module(f"experiments.bench.{module}"), name)(**arguments)


def alone(function: str, arguments: dict[str, Any]) -> Any:
    """A missing peer, compiler or file gives the reason as text."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(_call, function, arguments).result()
        except (ImportError, FileNotFoundError, MemoryError, subprocess.CalledProcessError) as error:
            return f"not run: {error}"
