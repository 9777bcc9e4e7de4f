"""Building the C++, keeping it, and doing without it."""

import os
import re
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import pajax
from pajax.native import cache, library
from tests.reference import finished, prepared, python

MODEL, FLOAT = pajax.ferromagnet((4, 4)), np.dtype("float32")


@pytest.fixture
def unloaded(monkeypatch):
    monkeypatch.setattr(library, "_loaded", library._loaded.__wrapped__)
    monkeypatch.delenv("PAJAX_ENGINE", raising=False)


def refuse(*arguments):
    raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: API version mismatch")


@pytest.mark.parametrize(
    ("obstacle", "reason"),
    [
        (lambda patch, folder: (patch.setenv("PATH", str(folder)), patch.delenv("CXX", False)), "no C++ compiler"),
        (lambda patch, folder: patch.setenv("CXX", "false"), "GCC 9"),
        (lambda patch, folder: patch.setenv("CXX", str(folder / "absent")), "does not start"),
        (lambda patch, folder: patch.setenv("CXX", "c++ -fno-such-flag"), "-fno-such-flag"),
        (lambda patch, folder: patch.setattr(jax.ffi, "register_ffi_target", refuse), "XLA refused"),
    ],
)
def test_without_the_library_xla_takes_over_and_says_why(obstacle, reason, unloaded, monkeypatch, tmp_path):
    if reason != "XLA refused":
        monkeypatch.setenv("PAJAX_NO_CACHE", "1")  # or a library that was built earlier would be used
    obstacle(monkeypatch, tmp_path)
    assert pajax.engine(MODEL).name == "xla" and reason in str(pajax.engine(MODEL))
    with pytest.warns(UserWarning, match=re.escape(reason)) as heard:
        prepared(MODEL), prepared(MODEL)
    assert len(heard) == 1
    monkeypatch.setenv("PAJAX_ENGINE", "native")
    with pytest.raises(RuntimeError, match="PAJAX_ENGINE is native"):
        pajax.anneal(jax.random.key(0), MODEL, [0, 1], population=8, sweeps=1)


def test_the_variable_chooses_and_is_checked(engine, monkeypatch):
    assert pajax.engine(MODEL).name == engine and pajax.engine([MODEL, MODEL]) == engine
    monkeypatch.setenv("PAJAX_ENGINE", "gpu")
    with pytest.raises(ValueError, match="PAJAX_ENGINE must be one of"):
        pajax.engine(MODEL)


# Stands in for a compiler on a given CPU, and takes its time over writing.
COMPILER = """
import os, shutil, sys, time
if "-dM" in sys.argv:
    print(os.environ["CPU"])
elif "-static-libstdc++" not in sys.argv and "OLD_LIBRARY" in os.environ:
    open(sys.argv[-1], "wb").write(b"does not load")
else:
    open(sys.argv[-1], "wb").write(b"half")
    time.sleep(0.5 * ("TOGETHER" in os.environ))
    shutil.copy(os.environ["BUILT"], sys.argv[-1])
"""


@pytest.fixture
def built(monkeypatch, tmp_path):
    """Builds the small library for tabu search, by copying it."""

    def build(name="tabu", dtype=FLOAT):
        return library._built(name, dtype, tmp_path)

    monkeypatch.setenv("BUILT", str(shutil.copy(build(), tmp_path / "built.so")))
    (tmp_path / "compiler").write_text(f"#!{sys.executable}{COMPILER}")
    (tmp_path / "compiler").chmod(0o755)
    for name, value in {"CXX": tmp_path / "compiler", "PAJAX_CACHE_DIR": tmp_path / "cache", "CPU": "one"}.items():
        monkeypatch.setenv(name, str(value))
    return build


def test_whatever_changes_a_library_changes_its_key(built, monkeypatch, tmp_path):
    paths = [built(), built("loop"), built(dtype=np.dtype("float64"))]
    assert built() == paths[0]
    sources = shutil.copytree(library.SOURCES, tmp_path / "sources")
    (sources / "simd.h").write_text("// another release")
    for change in (
        lambda: monkeypatch.setenv("CPU", "other"),
        lambda: monkeypatch.setenv("CXX", f"{os.environ['CXX']} -mno-avx"),
        lambda: monkeypatch.setattr(library.jaxlib, "__version__", "9.9"),
        lambda: monkeypatch.setattr(library, "SOURCES", sources),
    ):
        change()
        paths.append(built())
    assert len({path.stem.rpartition("-")[0] for path in paths}) == len(paths)


def test_a_damaged_library_or_another_in_its_place_is_never_used(built, tmp_path):
    path, whole = built(), (tmp_path / "built.so").read_bytes()
    for wrong in (whole[:5000], b"", whole[:-1] + b"x"):
        path.write_bytes(wrong)
        assert built().read_bytes() == whole
    (tmp_path / "other.so").write_bytes(b"another program")
    other = cache.keep("another-key", tmp_path / "other.so", set())
    other.rename(path.with_name(f"{path.stem.rpartition('-')[0]}-{other.name.rpartition('-')[2]}"))
    path.unlink()
    assert built().read_bytes() == whole


def test_the_cache_is_its_owners_alone_and_drops_what_was_not_used_for_longest(built, monkeypatch, tmp_path):
    (tmp_path / "cache/engine").mkdir(0o755, parents=True)
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * (tmp_path / "built.so").stat().st_size)
    first, second = built(), built("loop")
    os.utime(first, (1, 1)), os.utime(second, (2, 2))
    assert built() == first
    third = built("vectors")
    assert {path.stem for path in first.parent.iterdir()} == {first.stem, third.stem}
    assert not any(path.stat().st_mode & 0o077 for path in (first.parent, *first.parent.iterdir()))


def read_only(*_, **__):
    raise PermissionError("read-only file system")


@pytest.mark.parametrize(
    "obstacle",
    [
        lambda patch: patch.setenv("PAJAX_NO_CACHE", "1"),
        lambda patch: patch.setenv("PAJAX_CACHE_DIR", __file__),
        lambda patch: patch.setattr(cache.shutil, "copy", read_only),
        lambda patch: patch.setattr(cache.os, "getuid", lambda: -1),
    ],
)
def test_without_a_cache_the_library_is_built_all_the_same(obstacle, built, monkeypatch, tmp_path):
    obstacle(monkeypatch)
    assert library._opened("tabu", FLOAT).tabu_walk and not list(tmp_path.glob("cache/engine/*"))


def test_a_launcher_keeps_its_place_and_fast_math_is_turned_off_last(monkeypatch):
    monkeypatch.setenv("CXX", "env c++ -Ofast -ffast-math")
    command = library.compiler(FLOAT)
    macros = subprocess.run(
        [*command, "-dM", "-E", "-x", "c++", "/dev/null"], capture_output=True, text=True, check=True
    )
    assert command[:2] == ["env", "c++"] and "__cplusplus" in macros.stdout
    assert not re.search("FAST_MATH|ASSOCIATIVE_MATH|FINITE_MATH_ONLY__ 1", macros.stdout)


def test_a_library_whose_arithmetic_is_changed_is_not_used(unloaded, monkeypatch, tmp_path, request):
    (tmp_path / "check.cc").write_text('#include "library.h"')
    flags = ["-ffast-math", "-fvisibility=default", "-shared", "-I", library.SOURCES, "-o", tmp_path / "fast.so"]
    # Linking with that flag would change the arithmetic of this whole process.
    subprocess.run([*library.compiler(FLOAT), *flags, "-nostartfiles", tmp_path / "check.cc"], check=True)
    request.getfixturevalue("built")
    monkeypatch.setenv("BUILT", str(tmp_path / "fast.so"))
    assert "changed the arithmetic" in pajax.engine(MODEL).reason


def test_a_node_with_no_compiler_takes_a_library_that_its_cpu_can_run(built, monkeypatch, tmp_path):
    path = built()
    monkeypatch.delenv("CXX")
    monkeypatch.setenv("PATH", str(tmp_path / "nothing"))
    assert library._opened("tabu", FLOAT)._name == str(path)
    cache.keep(path.stem.rpartition("-")[0], tmp_path / "built.so", {*cache.instruction_sets(path), "avx9000"})
    needs = path.with_suffix(".cpu").read_text()
    for text in (needs, needs[:20]):
        path.with_suffix(".cpu").write_text(text)
        with pytest.raises(library.Missing, match="no C\\+\\+ compiler"):
            library._opened("tabu", FLOAT)


def test_an_older_cpp_library_in_the_process_is_done_without(built, monkeypatch):
    monkeypatch.setenv("OLD_LIBRARY", "")
    assert library._opened("tabu", FLOAT).tabu_walk


@pytest.mark.slow
def test_processes_that_start_together_share_a_cache(built, tmp_path):
    script = "from pajax.native.library import library; print(library('tabu').tabu_walk)"
    assert all("FuncPtr" in finished(process) for process in [python(script, TOGETHER="1") for _ in range(3)])
    assert [path.suffix for path in sorted(tmp_path.glob("cache/engine/*"))] == [".cpu", ".so"]
