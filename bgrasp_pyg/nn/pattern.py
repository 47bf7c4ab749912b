"""The sparsity pattern of a Laplacian, worked out once per graph."""

from dataclasses import dataclass

import torch
from torch import Tensor

from bgrasp_pyg.errors import GraphError
from bgrasp_pyg.nn.validation import check_edge_index


@dataclass(frozen=True)
class Pattern:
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
        nodes = torch.arange(num_nodes, device=edge_index.device)
        keys = torch.cat([source * num_nodes + target, nodes * (num_nodes + 1)])
        keys, slot = torch.unique(keys, return_inverse=True)
        row = keys // max(num_nodes, 1)
        col = keys - row * num_nodes

        # A stable sort by column lists the transpose's entries in row order.
        transposed_row, mirror = torch.sort(col.int(), stable=True)
        if not (torch.equal(transposed_row, row.int()) and torch.equal(row[mirror], col)):
            lonely = int((~torch.isin(col * num_nodes + row, keys)).nonzero()[0])
            i, j = int(row[lonely]), int(col[lonely])
            raise GraphError(
                f"edge_index holds ({i}, {j}) but not ({j}, {i}); list each edge in both "
                "directions, for example with torch_geometric.utils.to_undirected."
            )
        counts = torch.bincount(row, minlength=num_nodes)
        rowptr = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        edge_slot, diagonal = slot.split([source.numel(), num_nodes])
        return cls(num_nodes, row, col, rowptr, edge_slot, diagonal, mirror)
