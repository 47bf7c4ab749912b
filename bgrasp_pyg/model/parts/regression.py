"""What the baseline, cycles and covariates share: each channel's mean is linear in known terms."""

import torch
from torch import Tensor

from bgrasp_pyg.model.blocks import Values
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.problem import When


class LinearMean(Part):
    """``mean[t, i] = design[t, i] . coefficients[i]``."""

    def design(self, when: When) -> Tensor:
        """``[rows, channels or 1, terms]``."""
        raise NotImplementedError

    def coefficients(self, values: Values) -> Tensor:
        """``[..., channels, terms]``. Leading dimensions carry through."""
        raise NotImplementedError

    def mean(self, values: Values, when: When) -> Tensor:
        design, coefficients = self.design(when), self.coefficients(values)
        if design.size(1) == 1:
            return design[:, 0] @ coefficients.T
        return (design * coefficients).sum(2)


def least_squares(terms: Tensor, rest: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Coordinates ``[channels, terms]`` that fit ``rest [rows, channels]``, and what they leave.

    ``terms`` is ``[rows, channels or 1, terms]``, and ``scale`` each coefficient's prior sd.
    """
    seen, terms = (~rest.isnan()).to(rest), terms.expand(-1, rest.size(1), -1)
    gram = torch.stack([(x.T * mask) @ x for x, mask in zip(terms.unbind(1), seen.T, strict=True)])
    gram = gram + torch.eye(terms.size(2), dtype=rest.dtype, device=rest.device)
    fitted = torch.linalg.solve(gram, torch.einsum("tc,tca->ca", rest.nan_to_num(), terms))
    return fitted / scale, rest - (terms * fitted).sum(2)
