"""Keep what the command compiles for its next call."""

import contextlib
import hashlib
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
import platformdirs

from pajax._xla import cpu_extensions

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def _remove_damaged(folder: Path, program: str) -> None:
    """JAX never replaces an entry. Where it packs them with Zstandard, sound ones of this name go too."""
    for path in folder.glob(f"{program}-*"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:
                path.unlink()


def _heal_when_warned(folder: Path) -> None:
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if unreadable := _UNREADABLE.match(str(message)):
            _remove_damaged(folder, unreadable[1])
        else:
            show(message, *details, **more)

    warnings.filterwarnings("always", _UNREADABLE.pattern)
    warnings.showwarning = heal_or_show  # type: ignore[assignment]


def cache_compilations() -> None:
    """In the user's cache folder, unless JAX has been given another or its cache is switched off."""
    if (chosen := jax.config.values["jax_compilation_cache_dir"]) is not None:
        _heal_when_warned(Path(chosen))
        return
    # The nodes of a cluster share a home folder, but not their instruction set.
    extensions = hashlib.sha256(repr(cpu_extensions()).encode()).hexdigest()[:12]
    with contextlib.suppress(OSError):
        folder = platformdirs.user_cache_path("pajax") / extensions
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
            _heal_when_warned(folder)
