"""The folder that keeps built libraries. They are code, so only their owner may read or write them."""

import contextlib
import hashlib
import os
import shutil
import tempfile
from pathlib import Path

import platformdirs

MOST_BYTES = 2**26  # about 200 libraries


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:20]


def folder() -> Path | None:
    """The folder of built libraries.

    None if the user has turned it off, or if it cannot be made or belongs to someone else.
    """
    if os.environ.get("PAJAX_NO_CACHE"):
        return None
    with contextlib.suppress(OSError, RuntimeError):  # the second, if the user has no home
        root = Path(os.environ.get("PAJAX_CACHE_DIR") or platformdirs.user_cache_path("pajax"))
        root.mkdir(0o700, parents=True, exist_ok=True)
        (libraries := root / "engine").mkdir(0o700, exist_ok=True)
        if libraries.stat().st_uid == os.getuid():
            if libraries.stat().st_mode & 0o077:
                libraries.chmod(0o700)
            return libraries
    return None


def _checksum(key: str, library: Path) -> str:
    return digest(key.encode(), library.read_bytes())


def find(key: str) -> list[Path]:
    """The libraries whose keys begin like this one.

    A name ends with a digest of the key and the bytes. So a damaged library is not found, and neither is one that
    was built for another key.
    """
    found = []
    for path in sorted(libraries.glob(f"{key}*.so")) if (libraries := folder()) else ():
        whole_key, _, checksum = path.stem.rpartition("-")
        with contextlib.suppress(OSError):
            found += [path] * (checksum == _checksum(whole_key, path))
            os.utime(path)  # so that those in use are the last to be removed
    return found


def instruction_sets(library: Path) -> set[str] | None:
    """The instruction sets of the CPU that a library was built for. None if their record is missing or damaged."""
    with contextlib.suppress(OSError, UnicodeError):
        sets, _, checksum = library.with_suffix(".cpu").read_text().rpartition(" ")
        return set(sets.split()) if checksum == digest(sets.encode(), library.name.encode()) else None
    return None


def _make_room(libraries: Path) -> None:
    used = 0
    for path in sorted(libraries.glob("*.so"), key=lambda path: -path.stat().st_mtime):
        if (used := used + path.stat().st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)
            path.with_suffix(".cpu").unlink(missing_ok=True)


def keep(key: str, built: Path, sets: set[str]) -> Path:
    """The copy in the cache, or `built` itself if there can be none. Other processes see a copy whole or not at all."""
    if (libraries := folder()) is None:
        return built
    path, listed = libraries / f"{key}-{_checksum(key, built)}.so", " ".join(sorted(sets))
    try:
        with tempfile.TemporaryDirectory(dir=libraries) as scratch:
            (needs := Path(scratch, "needs")).write_text(f"{listed} {digest(listed.encode(), path.name.encode())}")
            copy = Path(shutil.copy(built, scratch))
            for part, place in ((needs, path.with_suffix(".cpu")), (copy, path)):
                part.chmod(0o600)
                part.replace(place)
    except OSError:
        return built
    with contextlib.suppress(OSError):  # another process may be removing the same files
        _make_room(libraries)
    return path
