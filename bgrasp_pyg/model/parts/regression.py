"""What cycles and covariates share: each channel's mean is linear in known terms."""

import torch
from torch import Tensor


def least_squares(terms: Tensor, rest: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Coordinates ``[channels, terms]`` that fit ``rest [rows, channels]``, and what they leave.

    ``terms`` is ``[rows, channels or 1, terms]``, and ``scale`` each coefficient's prior sd.
    """
    seen, terms = (~rest.isnan()).to(rest), terms.expand(-1, rest.size(1), -1)
    gram = torch.einsum("tc,tca,tcb->cab", seen, terms, terms)
    gram = gram + torch.eye(terms.size(2), dtype=rest.dtype, device=rest.device)
    fitted = torch.linalg.solve(gram, torch.einsum("tc,tca->ca", rest.nan_to_num(), terms))
    return fitted / scale, rest - (terms * fitted).sum(2)
