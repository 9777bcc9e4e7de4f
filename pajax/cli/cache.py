"""Keep what the command compiles for its next call."""

import contextlib
import hashlib
import os

import jax
import platformdirs

from pajax._xla import cpu_extensions


def cache_compilations() -> None:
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
