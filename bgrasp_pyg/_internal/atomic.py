"""Writing files so that a reader sees the old content or the new, never a part."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bgrasp_pyg.errors import StorageError


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yields a scratch path, which replaces ``path`` once the block has ended without error."""
    scratch = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose "
            "another folder."
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding=encoding, newline="")


def remove_partial_files(folder: Path) -> None:
    """Clears what a killed writer left behind."""
    for leftover in folder.glob(".partial-*"):
        leftover.unlink()
