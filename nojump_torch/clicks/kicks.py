"""What a click does to the matrix X of a quadratic model, by Wick's theorem."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..quadratic.model import QuadraticModel
from ..quadratic.nambu import omega
from ..quadratic.pairing import PairingModel
from ..quadratic.terms import Channels, Terms, join_channels
from ..riccati.equation import Frame


class Kicks(NamedTuple):
    """With w = X right + offset, a click has the intensity Re tr(left† w) and makes

        δX = w form w† / intensity.

    `form` has the shape (..., K, m, m) and the others (..., K, n, m), where m is 1 without
    pairing. With pairing, m = 2 columns hold a real and an imaginary part.
    """

    left: Tensor
    right: Tensor
    offset: Tensor
    form: Tensor

    def factor(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """w and the intensity."""
        w = X @ self.right + self.offset
        return w, (self.left.conj() * w).real.sum((-2, -1))

    def apply(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """X + δX, which is the state of fermions after the click, and the intensity."""
        w, intensity = self.factor(X)
        return X + (w @ self.form) @ (w.mH / intensity[..., None, None]), intensity

    def in_frame(self, frame: Frame) -> "Kicks":
        """The same for Y = frame.enter(X), where the frame is real."""
        offset = self.offset + frame.offset * self.right
        return Kicks(self.left, frame.scale * self.right, offset, self.form / frame.scale)


def kicks(model: QuadraticModel, terms: Terms) -> Kicks:
    """Those of all channels."""
    of_group = _with_pairing if isinstance(model, PairingModel) else _without_pairing
    none = terms.h.real.new_zeros(0)
    groups = terms.groups or (Channels("loss", none, none, sites=none.long()),)
    fields = zip(*(of_group(model, group) for group in groups), strict=True)
    joined = (join_channels([x.movedim(-3, -1) for x in parts], none, 3) for parts in fields)
    return Kicks(*(part.movedim(-1, -3) for part in joined))


def _without_pairing(model: QuadraticModel, group: Channels) -> Kicks:
    # A loss has w = C α, and a gain w = (1 ∓ C) α.
    alpha = group.modes(model.sites).mT[..., None]
    one = torch.ones_like(alpha[..., :1, :])
    if group.kind == "loss":
        return Kicks(alpha, alpha, torch.zeros_like(alpha), -model._sign * one)
    return Kicks(alpha, -model._sign * alpha, alpha, one)


def _with_pairing(model: QuadraticModel, group: Channels) -> Kicks:
    # w = <Y Yᵀ> l. Fermions have <Y Yᵀ> = 1 + iX and δX ∝ −2 Im w w†, bosons X + iΩ and 2 Re w w†.
    jumps = group.quadratures(model.sites).mT
    left = torch.stack([jumps.real, jumps.imag], -1)
    one = torch.eye(2, dtype=left.dtype, device=left.device).expand(*left.shape[:-2], 2, 2)
    times_i = omega(one)
    if model.statistics == "fermion":
        return Kicks(left, left @ times_i, left, 2 * times_i.expand_as(one))
    return Kicks(left, left, omega(left) @ left @ times_i, 2 * one)
