"""Build the C++ for this CPU and this jaxlib at first use, and hand it to XLA. Each .cc file gives one library."""

import contextlib
import ctypes
import functools
import itertools
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib
import numpy as np

from pajax._arrays import float_dtype
from pajax._checks import one_of
from pajax._xla import available_devices, cpu_extensions, is_accelerator
from pajax.native import cache

SOURCES = Path(__file__).with_name("cpp")
_NEEDED = "pajax needs GCC 9 or newer, or Clang"
_LOCK = threading.Lock()
_CPU_FEATURES = re.compile(r"^(flags|Features)\s*:(.*)$", re.MULTILINE)
# The beginnings of the flags of x86 that a compiler may use. The others differ between nodes to no effect.
_X86_SETS = (
    "sse",
    "ssse",
    "avx",
    "fma",
    "f16c",
    "bmi",
    "abm",
    "adx",
    "popcnt",
    "movbe",
    "gfni",
    "vaes",
    "vpclmul",
    "apx",
)


class Unavailable(Exception):
    """The C++ kernels cannot be used. The message says why."""


class Missing(Unavailable):
    """The library itself is not to be had, for a reason that the user can mend."""


def target_name(handler: str, dtype: np.dtype) -> str:
    return f"pajax_{handler}_{dtype}"


def _output_of(*command: str | Path) -> bytes:
    try:
        return subprocess.run(command, capture_output=True, check=True, stdin=subprocess.DEVNULL).stdout
    except OSError as error:
        raise Missing(f"the C++ compiler does not start: {error}") from error
    except subprocess.CalledProcessError as error:
        lines = error.stderr.decode(errors="replace").splitlines()
        cause = next((line for line in lines if "error" in line), f"exit status {error.returncode}")
        raise Missing(f"the C++ compiler {command[0]} failed ({_NEEDED}): {cause}") from error


def _named() -> tuple[list[str], list[str]]:
    """The command in CXX, which may begin with a launcher such as ccache, and the flags after it."""
    words = shlex.split(os.environ.get("CXX", ""))
    command = list(itertools.takewhile(lambda word: not word.startswith("-"), words))
    return command, ["-O3" if flag == "-Ofast" else flag for flag in words[len(command) :]]


def compiler(dtype: np.dtype) -> list[str]:
    """The compiler's command and flags.

    Those in CXX prevail, except that the kernels need arithmetic as it is written.
    """
    (command, own), found = _named(), filter(None, map(shutil.which, ("c++", "g++", "clang++")))
    if not (command := command or list(found)[:1]):
        raise Missing(f"no C++ compiler was found ({_NEEDED}): install one, or name it in CXX")
    this_cpu = "-mcpu=native" if platform.machine().lower() in ("arm64", "aarch64") else "-march=native"
    flags = ["-std=c++17", "-O3", this_cpu, "-fPIC", "-fvisibility=hidden", "-Wno-psabi"]
    real = f"-DPAJAX_REAL={'double' if dtype == np.float64 else 'float'}"
    return [*command, *flags, real, *own, "-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-math-errno"]


def _instruction_sets() -> set[str]:
    with contextlib.suppress(OSError):
        for name, words in _CPU_FEATURES.findall(Path("/proc/cpuinfo").read_text())[:1]:
            return {word for word in words.split() if name == "Features" or word.startswith(_X86_SETS)}
    return set(cpu_extensions())


def _content(name: str, dtype: np.dtype) -> str:
    """A digest of what a library is, whichever compiler has made it."""
    setting = repr((name, str(dtype), _named()[1], jaxlib.__version__, platform.system(), platform.machine()))
    return cache.digest(setting.encode(), *(source.read_bytes() for source in sorted(SOURCES.glob("*.*"))))


def _built(name: str, dtype: np.dtype, scratch: Path, *linking: str) -> Path:
    # The predefined macros name the compiler's version and every instruction set that it will use.
    macros = sorted(_output_of(*compiler(dtype), "-dM", "-E", "-x", "c++", os.devnull).splitlines())
    key = f"{_content(name, dtype)}-{cache.digest(repr((linking, platform.libc_ver())).encode(), *macros)}"
    for path in cache.find(key):
        return path
    command, built = [*compiler(dtype), *linking, "-shared", "-pthread"], scratch / f"{key}.so"
    _output_of(*command, "-isystem", jax.ffi.include_dir(), SOURCES / f"{name}.cc", "-o", built)
    return cache.keep(key, built, _instruction_sets())


def _built_elsewhere(name: str, dtype: np.dtype) -> list[Path]:
    """Libraries from other CPUs that this one can run, as when nodes share a cache.

    The one with most instructions is first.
    """
    needs = {path: sets for path in cache.find(_content(name, dtype)) if (sets := cache.instruction_sets(path))}
    return sorted((path for path in needs if needs[path] <= _instruction_sets()), key=lambda path: -len(needs[path]))


def _candidates(name: str, dtype: np.dtype, scratch: Path) -> Iterator[Path]:
    try:
        yield _built(name, dtype, scratch)
    except Missing:
        if not (others := _built_elsewhere(name, dtype)):
            raise
        yield from others
    else:
        # Conda's Python brings its own C++ library, which may be older than the compiler's.
        yield _built(name, dtype, scratch, "-static-libstdc++", "-static-libgcc", "-Wl,--exclude-libs,ALL")


def _opened(name: str, dtype: np.dtype) -> ctypes.CDLL:
    """A library that cannot be cached is loaded from a temporary folder, and outlives its file."""
    if os.name == "nt":
        raise Missing("it is not for Windows")
    failures = []
    try:
        with tempfile.TemporaryDirectory() as scratch:
            for path in _candidates(name, dtype, Path(scratch)):
                try:
                    return ctypes.CDLL(str(path))
                except OSError as error:
                    failures.append(error)
    except OSError as error:
        raise Missing(f"it has no temporary folder to be built in: {error}") from error
    except Missing:
        if not failures:
            raise
    raise Missing(f"its library does not load: {failures[0]}")


def _require_sound_arithmetic(found: ctypes.CDLL) -> None:
    found.rounded_to_whole.restype = ctypes.c_float
    if found.rounded_to_whole(ctypes.c_float(2.25)) != 2:
        raise Missing("its compiler has changed the arithmetic: turn fast math off, or name g++ or clang++ in CXX")


@functools.cache
def _loaded(name: str, dtype: np.dtype) -> ctypes.CDLL | str:
    try:
        _require_sound_arithmetic(found := _opened(name, dtype))
        jax.devices("cpu")  # or XLA would look at the handlers only later, and then refuse to start at all
        for handler in re.findall(r"^HANDLER\((\w+)", (SOURCES / f"{name}.cc").read_text(), re.MULTILINE):
            jax.ffi.register_ffi_target(target_name(handler, dtype), jax.ffi.pycapsule(found[f"pajax_{handler}"]))
    except Missing as reason:
        return str(reason)
    except (RuntimeError, AttributeError) as error:
        return f"XLA refused its handlers: {error}"
    return found


def _forced() -> str | None:
    name = os.environ.get("PAJAX_ENGINE")
    return one_of("the variable PAJAX_ENGINE", name, ("native", "xla")) if name else None


def library(name: str, for_jax: bool = True) -> ctypes.CDLL:
    """Loads a library, and builds it if needed. One that is not `for_jax` serves the host, beside a GPU too.

    Raises `Unavailable`, or a `RuntimeError` if the user insists on C++.
    """
    if _forced() == "xla":
        raise Unavailable("PAJAX_ENGINE is xla")
    try:
        if for_jax and is_accelerator():
            raise Unavailable(f"it is for CPUs, and JAX runs on a {available_devices()[0].platform.upper()}")
        with _LOCK:
            found = _loaded(name, float_dtype())
        if isinstance(found, str):
            raise Missing(found)
    except Unavailable as reason:
        if _forced():
            raise RuntimeError(f"PAJAX_ENGINE is native, but that engine is not to be had: {reason}") from None
        raise
    return found


def loop_is_in_cpp() -> bool:
    """Whether C++ does the parts of the annealing loop that know no model. Without it they only compile for longer."""
    try:
        library("loop")
    except (Unavailable, RuntimeError):
        return False
    return True


@functools.cache
def _warn_once(reason: str) -> None:
    warnings.warn(
        f"pajax runs without its C++ engine, and so several times slower, because {reason}. PAJAX_ENGINE=xla chooses "
        "that without this warning",
        stacklevel=2,
    )


def warn_if_missing(reason: Unavailable) -> None:
    if isinstance(reason, Missing) and os.name != "nt":  # the C++ is not for Windows
        _warn_once(str(reason))
