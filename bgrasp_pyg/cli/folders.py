"""Output folders: choosing one, and making sure that a run may write to it."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from bgrasp_pyg.errors import StorageError

OUTPUTS = Path("outputs")
_LOCK = ".lock"


def existing(name: str) -> list[Path]:
    """The numbered folders that exist, oldest first."""
    found = [p for p in OUTPUTS.glob("*") if re.fullmatch(rf"{re.escape(name)}(-\d+)?", p.name)]
    return sorted(found, key=lambda path: (len(path.name), path.name))


def new_folder(name: str) -> Path:
    """The next free one of ``outputs/name``, ``outputs/name-2`` and so on."""
    folder, number = OUTPUTS / name, 1
    with _creating(folder):
        OUTPUTS.mkdir(exist_ok=True)
        while True:
            with suppress(FileExistsError):
                folder.mkdir(parents=True)
                return folder
            number += 1
            folder = OUTPUTS / f"{name}-{number}"


def check_writable(folder: Path) -> None:
    with _creating(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"0")


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Holds ``folder`` against other runs."""
    check_writable(folder)
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=3)
    except Timeout:
        raise StorageError(
            f"Another run is writing to {folder}; wait for it, or set another output_dir."
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _creating(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot write to {folder}: {error.strerror}. Set another output_dir."
        ) from None
