"""The sparsity pattern of a Laplacian, worked out once per graph."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.errors import DirectionError
from bgrasp_pyg.nn.validation import check_edge_index


@dataclass(frozen=True)
class Pattern(Movable):
    """Row-sorted entries of a symmetric matrix: every edge once per direction, and the diagonal.

    Attributes:
        row, col: The entries' coordinates.
        rowptr: Where each row starts, as in CSR.
        slot: The entry that each column of ``edge_index`` adds to.
        diagonal: The entry of each node's diagonal.
        mirror: The entry (col, row) of each entry (row, col).
    """

    num_nodes: int
    row: Tensor
    col: Tensor
    rowptr: Tensor
    slot: Tensor
    diagonal: Tensor
    mirror: Tensor

    @classmethod
    def of(cls, edge_index: Tensor, num_nodes: int) -> "Pattern":
        check_edge_index(edge_index, num_nodes)
        source, target = edge_index.long()
        keys = torch.add(target, source, alpha=num_nodes)
        is_coalesced = bool((keys[1:] > keys[:-1]).all() and (source != target).all())
        # The sparse libraries take 32-bit indices, and would convert others for every product.
        short = torch.int32 if len(keys) + num_nodes < 2**31 else torch.int64
        if is_coalesced:  # As PyG's datasets are: only the diagonal has to be slotted in.
            del keys
            row, col, slot, diagonal = _insert_diagonal(source, target, num_nodes, short)
        else:
            row, col, slot, diagonal = _sort_entries(keys, num_nodes, short)

        # A stable sort by column lists the transpose's entries in row order.
        transposed_row, mirror = torch.sort(col, stable=True)
        short_row = row.to(short)
        if not (
            torch.equal(transposed_row, short_row)
            and torch.equal(short_row.index_select(0, mirror), col)
        ):
            col = col.long()
            lonely = int((~torch.isin(col * num_nodes + row, row * num_nodes + col)).nonzero()[0])
            i, j = int(row[lonely]), int(col[lonely])
            raise DirectionError(
                f"edge_index holds ({i}, {j}) but not ({j}, {i}); list each edge in both "
                "directions, for example with torch_geometric.utils.to_undirected."
            )
        return cls(num_nodes, row, col, _pointers(row, num_nodes).to(short), slot, diagonal, mirror)


def _pointers(sorted_rows: Tensor, num_nodes: int) -> Tensor:
    return pad(torch.bincount(sorted_rows, minlength=num_nodes).cumsum(0), (1, 0))


def _sort_entries(keys: Tensor, num_nodes: int, short: torch.dtype) -> tuple[Tensor, ...]:
    on_diagonal = torch.arange(num_nodes, device=keys.device) * (num_nodes + 1)
    entries, slots = torch.unique(torch.cat([keys, on_diagonal]), return_inverse=True)
    row = entries // max(num_nodes, 1)
    return row, (entries - row * num_nodes).to(short), *slots.split([len(keys), num_nodes])


def _insert_diagonal(
    source: Tensor, target: Tensor, num_nodes: int, short: torch.dtype
) -> tuple[Tensor, ...]:
    nodes, is_after = torch.arange(num_nodes, device=source.device), target > source
    # Each entry moves along by the diagonals before it, and leaves a gap for each of them.
    slot = torch.arange(len(source), device=source.device).add_(source).add_(is_after)
    is_gap = is_after.new_ones(len(source) + num_nodes).scatter_(0, slot, False)
    diagonal = is_gap.nonzero()[:, 0]
    row, col = (
        end.new_empty(len(is_gap)).scatter_(0, slot, end).scatter_(0, diagonal, nodes.to(end))
        for end in (source, target.to(short))
    )
    return row, col, slot, diagonal
