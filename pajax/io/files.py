"""Write and read `.npz` files so that a crash never leaves half a file under the real name."""

import contextlib
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

UNFINISHED = ".unfinished"


def sync_folder(folder: Path) -> None:
    """A new name survives a power cut only once its folder is synced. Windows and some file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_whole(path: Path, write: Callable[[BinaryIO], None], replace: bool = True) -> None:
    """Writes a file whole or not at all.

    Without `replace`, all but the first of several writers get `FileExistsError`.
    """
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex}{UNFINISHED}")
    try:
        for last in (False, False, True):
            with temporary.open("xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            if not replace:
                path.touch(exist_ok=False)
            # Another process that has finished may have cleared the file away, as the leftover of a crash.
            with contextlib.suppress(*[] if last else [FileNotFoundError]):
                os.replace(temporary, path)
                break
    except OSError as error:
        raise OSError(error.errno, f"{error.strerror}; nothing was written or overwritten", str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)
    sync_folder(path.parent)


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray], compress: bool = False) -> None:
    write_whole(path, lambda file: (np.savez_compressed if compress else np.savez)(file, **arrays))  # type: ignore[arg-type]


def read_arrays(path: Path, only: Collection[str] | None = None) -> dict[str, np.ndarray]:
    """Reads an `.npz` file. Raises ValueError unless it is whole and holds no pickles."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a pajax file: it is empty, or not an .npz archive")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                return {name: np.asarray(archive[name]) for name in archive.files if only is None or name in only}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} is cut short, damaged or not a pajax file ({error})") from error
