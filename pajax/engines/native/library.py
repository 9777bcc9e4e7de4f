"""Build the C++ for this CPU and this jaxlib at first use, keep it in the user's cache, and hand it to XLA."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import threading
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs

SOURCES = Path(__file__).with_name("cpp")
HANDLERS = ("discrete", "vectors_2", "vectors_3")
_LOCK = threading.Lock()


class Unavailable(Exception):
    """Its text says why."""


def cache_folder() -> Path:
    return Path(os.environ.get("PAJAX_CACHE_DIR") or platformdirs.user_cache_path("pajax"))


def target_name(handler: str, dtype: np.dtype) -> str:
    return f"pajax_{handler}_{dtype}"


def _output_of(*command: str | Path) -> bytes:
    try:
        return subprocess.run(command, capture_output=True, check=True, stdin=subprocess.DEVNULL).stdout
    except OSError as error:
        raise Unavailable(f"the C++ compiler does not start: {error}") from error
    except subprocess.CalledProcessError as error:
        lines = error.stderr.decode(errors="replace").splitlines()
        cause = next((line for line in lines if "error" in line), f"exit status {error.returncode}")
        raise Unavailable(f"the C++ compiler {command[0]} failed: {cause}") from error


def compiler(dtype: np.dtype) -> list[str]:
    """With its flags. Those in CXX come last, and so prevail."""
    found = next(filter(None, map(shutil.which, ("c++", "g++", "clang++"))), None)
    if not (named := shlex.split(os.environ.get("CXX", "")) or ([found] if found else [])):
        raise Unavailable("no C++ compiler was found: install g++ or clang++, or name one in CXX")
    this_cpu = "-mcpu=native" if platform.machine().lower() in ("arm64", "aarch64") else "-march=native"
    flags = ["-std=c++17", "-O3", this_cpu, "-fPIC", "-fvisibility=hidden", "-Wno-psabi"]
    return [named[0], *flags, f"-DPAJAX_REAL={'double' if dtype == np.float64 else 'float'}", *named[1:]]


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:20]


def _built(dtype: np.dtype) -> Path:
    """Its name holds two digests: of all that it was made from, and of its own bytes, which shows any damage."""
    command, sources, folder = compiler(dtype), sorted(SOURCES.glob("*.*")), cache_folder() / "engine"
    # The predefined macros name the compiler's version and every instruction set that it will use.
    macros = sorted(_output_of(*command, "-dM", "-E", "-x", "c++", os.devnull).splitlines())
    setting = repr((command[1:], jaxlib.__version__, platform.libc_ver())).encode()
    made_from = _digest(setting, *macros, *(source.read_bytes() for source in sources))
    try:
        for path in sorted(folder.glob(f"{made_from}-*.so")):
            if path.stem.endswith(_digest(path.read_bytes())):
                return path
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            part, units = Path(scratch, "engine.so"), [source for source in sources if source.suffix == ".cc"]
            _output_of(*command, "-shared", "-pthread", "-isystem", jax.ffi.include_dir(), *units, "-o", part)
            return part.replace(folder / f"{made_from}-{_digest(part.read_bytes())}.so")
    except OSError as error:
        raise Unavailable(f"its cache cannot be used ({error}): name another folder in PAJAX_CACHE_DIR") from error


@functools.cache
def _loaded(dtype: np.dtype) -> ctypes.CDLL | str:
    try:
        found = ctypes.CDLL(str(_built(dtype)))
        jax.devices("cpu")  # or XLA would look at the handlers only later, and then refuse to start at all
        for handler in HANDLERS:
            jax.ffi.register_ffi_target(target_name(handler, dtype), jax.ffi.pycapsule(found[handler]))
    except Unavailable as reason:
        return str(reason)
    except OSError as error:
        return f"its library does not load: {error}"
    except (RuntimeError, AttributeError) as error:
        return f"XLA refused its handlers: {error}"
    return found


def library(dtype: np.dtype) -> ctypes.CDLL:
    with _LOCK:
        found = _loaded(dtype)
    if isinstance(found, str):
        raise Unavailable(found)
    return found
