"""What is recorded of the matrix X at each output time."""

from typing import NamedTuple

import torch
from torch import Tensor

from .substitution import Substitution


class Readout(NamedTuple):
    """Real numbers that are linear in X: Re X[rows, columns], and then each Re l† X r.

    The vectors l and r are the columns of `left` and `right`, which have the shape (batch, n, m).
    """

    rows: Tensor
    columns: Tensor
    left: Tensor
    right: Tensor

    def of_matrix(self, Y: Tensor, substitution: Substitution) -> Tensor:
        values = Y[..., self.rows, self.columns]
        if self.left.shape[-1]:
            values = torch.cat([values, (self.left.conj() * (Y @ self.right)).sum(-2)], -1)
        return self._of_x(values, substitution)

    def of_factor(self, Z: Tensor, substitution: Substitution) -> Tensor:
        """The same for Y = Z Z†, which is never formed."""
        first, second = Z.index_select(-2, self.rows), Z.index_select(-2, self.columns)
        if self.left.shape[-1]:
            first = torch.cat([first, self.left.mH.to(Z.dtype) @ Z], -2)
            second = torch.cat([second, self.right.mH.to(Z.dtype) @ Z], -2)
        return self._of_x((first * second.conj()).sum(-1), substitution)

    def _of_x(self, of_y: Tensor, substitution: Substitution) -> Tensor:
        offset, scale = substitution
        values = (of_y if scale == 1 else scale * of_y).real
        if not offset.real:
            return values
        overlaps = (self.left.conj() * self.right).real.sum(-2)
        on_diagonal = (self.rows == self.columns).expand(len(overlaps), -1)
        return values + offset.real * torch.cat([on_diagonal, overlaps], -1)
