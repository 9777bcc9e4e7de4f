"""The `pajax` command, for job arrays and instance files."""

import contextlib
import hashlib
import io
import os
import sys
from collections.abc import Sequence

import jax
import platformdirs

import pajax
from pajax._text import SPELL_OUT
from pajax.cli.arguments import build_parser
from pajax.kernels.xla import cpu_extensions


def _cache_compilations() -> None:
    """In the user's cache folder, unless JAX has been given another or its cache is switched off."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    # The nodes of a cluster share a home folder, but not their instruction set.
    extensions = hashlib.sha256(repr(cpu_extensions()).encode()).hexdigest()[:12]
    with contextlib.suppress(OSError):
        folder = platformdirs.user_cache_path("pajax") / extensions
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    options = build_parser().parse_args(arguments)
    if arguments is None:  # a program that calls `main` keeps its own configuration
        _cache_compilations()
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
