"""Output folders: choosing one, and making sure that a run may write to it."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from bgrasp_pyg.errors import StorageError

OUTPUTS = Path("outputs")
CHECKPOINTS = "checkpoints"
SETTINGS_FILE = "run.yaml"
RESULTS = ("posterior.nc", "edges.csv", "summary.json", "report.html", "forecast.csv")
_LOCK = ".lock"


def numbered(name: str) -> Iterator[Path]:
    """``outputs/name``, ``outputs/name-2`` and so on."""
    return (OUTPUTS / (name if n == 1 else f"{name}-{n}") for n in itertools.count(1))


def existing(name: str) -> list[Path]:
    """The numbered folders that exist, oldest first."""
    found = [
        p for p in OUTPUTS.glob("*") if p.name == name or p.name.removeprefix(f"{name}-").isdigit()
    ]
    return sorted(found, key=lambda path: (len(path.name), path.name))


def is_unfinished(folder: Path) -> bool:
    return any((folder / CHECKPOINTS).glob("*.pt"))


def default_folder(name: str, resume: bool, has_same_settings: Callable[[Path], bool]) -> Path:
    """A new folder; or, to resume, the latest with these settings, else the latest unfinished."""
    if resume:
        for is_wanted in (has_same_settings, is_unfinished):
            if candidates := list(filter(is_wanted, existing(name))):
                return candidates[-1]
    return new_folder(name)


def new_folder(name: str) -> Path:
    for folder in numbered(name):
        with _creating(folder):
            try:
                folder.mkdir(parents=True)
            except FileExistsError:
                continue
        return folder
    raise AssertionError("unreachable")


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
