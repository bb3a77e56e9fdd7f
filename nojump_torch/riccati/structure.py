"""Sets of states that an equation cannot leave, and how to recognise their members."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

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
    `one_sided` may split `across` further, for a projector: under −1 are the derivatives that
    only lower its ones, under +1 those that only raise its zeros. `leaks` are the tensors
    through which `across` has its derivatives.
    """

    frame: Frame
    pure: bool
    holds: Tensor
    within: Callable[[float], Equation]
    across: Callable[[float], Equation] | None
    one_sided: Mapping[int, Callable[[float], Equation]] = field(default_factory=dict)
    leaks: tuple[Tensor, ...] = ()

    def mapped(self, change: Callable[[Equation], Equation]) -> "Structure":
        """This structure, for a changed form of the equation."""

        def changed(equation: Callable[[float], Equation]) -> Callable[[float], Equation]:
            return lambda t: change(equation(t))

        return replace(
            self,
            within=changed(self.within),
            across=self.across and changed(self.across),
            one_sided={side: changed(equation) for side, equation in self.one_sided.items()},
        )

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
    side: int = 0
    """The key in `structure.one_sided` of the derivatives that this run follows, if any."""

    max_steps = 2**14

    def restore(self, state: Tensor) -> Tensor:
        frame = self.structure.frame
        Y = frame.enter(self.frame.leave(state.detach()))
        values, vectors = torch.linalg.eigh(Y.nan_to_num(0, 0, 0))
        kept = slice(Y.shape[-1] - self.rank, None)
        Z = vectors[..., kept]
        Y = (Z if self.structure.pure else Z * values[:, None, kept]) @ Z.mH
        if self.side:
            # Rounding would seed the other side, where derivatives may grow far faster.
            other = vectors[..., : kept.start] if self.side < 0 else Z
            state = state - other @ (other.mH @ state @ other) @ other.mH
        return with_value(state, self.frame.enter(frame.leave(Y)))
