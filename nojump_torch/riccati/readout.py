"""What a solver records of X at each output time."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .equation import Frame


@dataclass(frozen=True)
class Readout:
    """Real numbers linear in X: Re X[rows, columns], then Re l† X r for each pair of columns.

    `left` and `right` have shape (batch, n, m).
    """

    rows: Tensor
    columns: Tensor
    left: Tensor | None = None
    right: Tensor | None = None

    def of_matrix(self, Y: Tensor, frame: Frame) -> Tensor:
        # With the batch last, as 2 × 2 states lie in memory, the gather and what follows vectorise.
        entries = Y.movedim((-2, -1), (0, 1))[self.rows, self.columns].movedim(0, -1)
        if self.left is None or self.right is None:
            return self._in_x(entries, frame)
        dtype = torch.promote_types(Y.dtype, self.right.dtype)
        forms = (self.left.conj() * (Y.to(dtype) @ self.right.to(dtype))).sum(-2)
        return self._in_x(torch.cat([entries, forms], -1), frame)

    def of_factor(self, Z: Tensor, frame: Frame) -> Tensor:
        """The same for Y = Z Z†, which is never formed."""
        first, second = Z.index_select(-2, self.rows), Z.index_select(-2, self.columns)
        if self.left is not None and self.right is not None:
            dtype = torch.promote_types(Z.dtype, self.right.dtype)
            first = torch.cat([first, self.left.mH.to(dtype) @ Z.to(dtype)], -2)
            second = torch.cat([second, self.right.mH.to(dtype) @ Z.to(dtype)], -2)
        return self._in_x((first * second.conj()).sum(-1), frame)

    def _in_x(self, of_y: Tensor, frame: Frame) -> Tensor:
        if frame.scale != 1:
            of_y = of_y * frame.scale
        if not frame.offset:
            return of_y.real
        of_identity = (self.rows == self.columns).to(of_y.dtype)
        if self.left is not None and self.right is not None:
            overlaps = (self.left.conj() * self.right).sum(-2)
            of_identity = torch.cat([of_identity.expand(len(overlaps), -1), overlaps], -1)
        return of_y.real + (frame.offset * of_identity).real

    def detach(self) -> "Readout":
        if self.left is None or self.right is None:
            return self
        return replace(self, left=self.left.detach(), right=self.right.detach())
