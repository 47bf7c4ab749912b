"""The largest inputs that the package accepts."""

from pathlib import Path

from bgrasp_pyg._internal.machine import available_memory
from bgrasp_pyg.errors import LimitError

MAX_FILE_BYTES = 2 * 2**30
MAX_NODES = 2_000_000
MAX_EDGES = 20_000_000
MAX_CELLS = 200_000_000


def check_file_size(path: Path) -> None:
    size = path.stat().st_size
    if size > MAX_FILE_BYTES:
        raise LimitError(
            f"{path} has {size / 2**30:.1f} GiB, past the limit of {MAX_FILE_BYTES / 2**30:g} GiB; "
            "save it as Parquet, or pass a PyG Data to bgrasp_pyg.fit."
        )


def check_unpacked_size(size: float, name: str) -> None:
    if size > MAX_FILE_BYTES:
        raise LimitError(
            f"{name} unpacks to more than the limit of {MAX_FILE_BYTES / 2**30:g} GiB; save a part "
            "of it, or pass a PyG Data to bgrasp_pyg.fit."
        )


def check_graph_size(num_nodes: int, num_edges: int) -> None:
    if num_nodes > MAX_NODES or num_edges > MAX_EDGES:
        raise LimitError(
            f"The graph has {num_nodes:,} nodes and {num_edges:,} edges, past the limit of "
            f"{MAX_NODES:,} and {MAX_EDGES:,}; fit a subgraph, or merge nodes into regions."
        )


def check_cell_count(num_nodes: int, num_times: int) -> None:
    if num_nodes * num_times > MAX_CELLS:
        raise LimitError(
            f"{num_nodes:,} nodes at {num_times:,} distinct times make more than {MAX_CELLS:,} "
            "cells; round the times to a common grid, or fit a shorter period."
        )


def check_memory(needed: float, task: str, remedy: str) -> None:
    free = available_memory()
    if needed > free:
        raise LimitError(
            f"{task} needs about {needed / 2**30:.1f} GiB, but {free / 2**30:.1f} GiB are free; "
            f"{remedy}."
        )


def check_device_memory(needed: float, device: str) -> None:
    if device.startswith("cuda"):
        import torch

        if needed > (free := torch.cuda.mem_get_info(device)[0]):
            raise LimitError(
                f"A gradient needs about {needed / 2**30:.1f} GiB, but {device} has "
                f"{free / 2**30:.1f} GiB free; use trainer=cpu."
            )
