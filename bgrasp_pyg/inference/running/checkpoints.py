"""Saved progress of a fit: plain tensors and numbers, written atomically."""

import io
import pickle
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from bgrasp_pyg._internal.atomic import atomic_path
from bgrasp_pyg.errors import StorageError

SECONDS_BETWEEN_SAVES = 2.0
# Starts the name of every file that a fit puts into its checkpoint folder.
PREFIX = "fit"


@dataclass
class Checkpoint:
    """One piece of work's file. With no ``path``, nothing is saved."""

    path: Path | None = None
    _next_save: float = 0.0

    def child(self, name: str) -> "Checkpoint":
        return Checkpoint(self.path and self.path.with_name(f"{self.path.name}-{name}"))

    @property
    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._next_save

    def save(self, state: dict[str, Any]) -> None:
        if self.path is None:
            return
        started = time.monotonic()
        torch.save(state, content := io.BytesIO())  # It would not name a full disk as the cause.
        with atomic_path(self.path.with_suffix(".pt")) as scratch:
            scratch.write_bytes(content.getbuffer())
        # Large states are saved less often, so that saving stays a few percent of the time.
        now = time.monotonic()
        self._next_save = now + max(SECONDS_BETWEEN_SAVES, 30 * (now - started))

    def load(self) -> dict[str, Any] | None:
        if self.path is None or not (file := self.path.with_suffix(".pt")).exists():
            return None
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except (RuntimeError, OSError, EOFError, IndexError, KeyError, pickle.PickleError) as error:
            raise StorageError(
                f"The checkpoint {file} is damaged; delete it to redo that part of the fit."
            ) from error


def has_checkpoints(folder: Path) -> bool:
    return any(folder.glob(f"{PREFIX}-*.pt"))
