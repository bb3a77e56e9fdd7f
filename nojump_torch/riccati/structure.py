"""Sets of states that an equation cannot leave, and how to recognise their members."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.tensors import with_value
from .dense import DenseFlow
from .equation import Equation, Frame
from .linalg import hermitian_spectrum, is_diagonal


@dataclass(frozen=True)
class Structure:
    """Where `holds`, Y = frame.enter(X) keeps its rank; if `pure`, a projector stays one.

    `within` and `across` equal the problem's equation in value, and split its derivatives into
    those that keep the structure and those that break it. `across` is None if none can.
    """

    frame: Frame
    pure: bool
    holds: Tensor
    within: Callable[[float], Equation]
    across: Callable[[float], Equation] | None

    def factorise(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """A detached factor of each Y, with its nonzero columns last, and their number.

        The number is −1 for a matrix that lacks this structure.
        """
        Y = self.frame.enter(X.detach())
        values, vectors = hermitian_spectrum(Y)
        n = Y.shape[-1]
        resolution = 0 if is_diagonal(Y) else 4 * (n + 4) * torch.finfo(Y.dtype).eps
        noise = resolution * values[:, -1:].clamp_min(abs(self.frame.offset))
        present = values > noise
        rank = present.sum(-1)
        projector = (~present | (values >= 1 - noise)).all(-1)
        fits = projector & (rank > 0) if self.pure else rank < n
        weights = present if self.pure else (values * present).sqrt()
        return vectors * weights[:, None, :], rank.where(fits, -1)


@dataclass(frozen=True, kw_only=True)
class PinnedFlow(DenseFlow):
    """The dense flow, whose values are held on a structure while its derivatives may leave it."""

    structure: Structure
    rank: int

    max_steps = 2**14

    def restore(self, state: Tensor) -> Tensor:
        frame = self.structure.frame
        Y = frame.enter(self.frame.leave(state.detach()))
        values, vectors = torch.linalg.eigh(Y.nan_to_num(0, 0, 0))
        kept = slice(Y.shape[-1] - self.rank, None)
        Z = vectors[..., kept]
        Y = (Z if self.structure.pure else Z * values[:, None, kept]) @ Z.mH
        return with_value(state, self.frame.enter(frame.leave(Y)))
