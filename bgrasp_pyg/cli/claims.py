"""Exclusive use of a GPU or a share of the cores, among the jobs on one machine.

A claim is a lock on a file, so the system releases it however its holder ends.
"""

import getpass
import os
import re
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from bgrasp_pyg.errors import SettingError, StorageError

_SECONDS_BETWEEN_TRIES = 0.2


@contextmanager
def claim(kind: str, names: Sequence[str]) -> Iterator[str]:
    """Waits until one of ``names`` is free, and holds it."""
    folder = _own_folder()
    locks = {name: FileLock(folder / re.sub(r"\W", "_", f"{kind}-{name}")) for name in names}
    while True:
        for name, lock in locks.items():
            try:
                lock.acquire(blocking=False)
            except Timeout:
                continue
            try:
                yield name
            finally:
                lock.release()
            return
        time.sleep(_SECONDS_BETWEEN_TRIES)


def _own_folder() -> Path:
    """Another user could have made a folder of this name first, to lead our locks elsewhere."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir()) / f"bgrasp-claims-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.is_symlink() or (isinstance(user, int) and folder.lstat().st_uid != user):
        raise StorageError(
            f"{folder} is a link, or is not yours; set TMPDIR to a folder of your own."
        )
    folder.chmod(0o700)
    return folder


def visible_gpus(setting: object) -> list[str]:
    """The ids of the GPUs to share, as ``CUDA_VISIBLE_DEVICES`` takes them."""
    if isinstance(setting, list):
        return [str(gpu) for gpu in setting]
    if setting != "auto":
        raise SettingError(f"gpus must be auto or a list such as [0,1]; got {setting!r}.")
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [gpu.strip() for gpu in visible.split(",") if gpu.strip() not in ("", "-1")]
    import torch  # Counting devices does not start CUDA, so the choice can still be narrowed.

    return [str(gpu) for gpu in range(torch.cuda.device_count())]
