"""Datasets that come from public files."""

import http.client
import os
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path

from torch_geometric.data import Data, InMemoryDataset

from bgrasp_pyg._internal.atomic import atomic_path
from bgrasp_pyg.datasets.transforms import transform as transformed
from bgrasp_pyg.errors import DataError

_TIMEOUT_SECONDS = 30


class DownloadedDataset(InMemoryDataset):
    """Looks for its file in ``BGRASP_DATA``, then in ``root/raw``, and else downloads it there.

    Only the raw file is cached. Reading it takes under a second, and a processed copy could
    outlive a change to it.

    Args:
        root: By default a folder under ``BGRASP_CACHE``, or else ``~/.cache/bgrasp_pyg``.
        url: Another address for the file.
        transforms: Steps for `bgrasp_pyg.transform`.
    """

    url: str
    file_name: str

    def __init__(
        self,
        root: str | None = None,
        transform: Callable[[Data], Data] | None = None,
        url: str | None = None,
        transforms: Sequence[str] = (),
    ) -> None:
        self.url = url or self.url
        cache = Path(os.environ.get("BGRASP_CACHE") or Path.home() / ".cache" / "bgrasp_pyg")
        super().__init__(str(root or cache / type(self).__name__.lower()), transform, log=False)
        data = self.read(Path(self.raw_paths[0]))
        self.data, self.slices = self.collate(
            [transformed(data, transforms) if transforms else data]
        )

    def read(self, path: Path) -> Data:
        raise NotImplementedError

    def check_download(self, path: Path) -> None:
        """Raises `DataError` unless ``path`` holds the whole data set."""
        self.read(path)

    @property
    def sources(self) -> dict[str, str]:
        """Each file's name and address. `read` gets the first, and finds the others beside it."""
        return {self.file_name: self.url}

    @property
    def raw_file_names(self) -> list[str]:
        return list(self.sources)

    @property
    def raw_dir(self) -> str:
        local = os.environ.get("BGRASP_DATA")
        if local and all((Path(local).expanduser() / name).is_file() for name in self.sources):
            return str(Path(local).expanduser())
        return super().raw_dir

    def download(self) -> None:
        for url, path in zip(self.sources.values(), map(Path, self.raw_paths), strict=True):
            if not path.is_file():
                self._fetch(url, path)

    def _fetch(self, url: str, path: Path) -> None:
        advice = f"Save it as {path}, or set BGRASP_DATA to a folder that holds it."
        try:
            with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
                content = response.read()
        except (OSError, ValueError, http.client.HTTPException) as error:
            reason = getattr(error, "reason", None) or type(error).__name__
            raise DataError(f"Could not download {url} ({reason}). {advice}") from None
        with atomic_path(path) as scratch:
            scratch.write_bytes(content)
            try:
                self.check_download(scratch)
            except DataError:
                raise DataError(f"{url} gave an incomplete or wrong file. {advice}") from None
