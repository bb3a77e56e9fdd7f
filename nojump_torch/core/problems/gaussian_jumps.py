"""What a click does to the matrix X of a Gaussian state, by Wick's theorem."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import of_channels, of_members
from ..states.linearised import split_linearised
from ..states.substitution import Substitution


class GaussianJumps(NamedTuple):
    """With w = X right + offset, a click has the intensity Re tr(left† w), and makes the change

        δX = w form w† / intensity.

    `seen` has the shape (..., K), `form` (..., K, m, m) and the others (..., K, n, m). A complex
    X has m = 1. For a real X, m = 2 columns hold a real and an imaginary part.
    """

    seen: Tensor
    left: Tensor
    right: Tensor
    offset: Tensor
    form: Tensor

    def substituted(self, substitution: Substitution) -> "GaussianJumps":
        """The same jumps for Y, where the substitution is real."""
        shift, scale = substitution
        offset = self.offset + shift * self.right
        return self._replace(right=scale * self.right, offset=offset, form=self.form / scale)

    def scales(self) -> Tensor:
        return self.left.detach().abs().square().sum((-2, -1))

    def intensities(self, state: Tensor, members: Tensor) -> Tensor:
        left, right, offset = (
            of_members(part, members) for part in (self.left, self.right, self.offset)
        )
        count, _, m = right.shape[-3:]
        # One product for all channels.
        moved = split_linearised(state)[0] @ right.transpose(1, 2).flatten(2)
        w = moved.unflatten(-1, (count, m)).transpose(1, 2) + offset
        return (left.conj() * w).real.sum((-2, -1))

    def apply(self, state: Tensor, members: Tensor, channels: Tensor) -> tuple[Tensor, Tensor]:
        """X + δX or, for a state [X | 0] with room for w, [X | the factor of δX]."""
        _, left, right, offset, form = (of_channels(part, members, channels) for part in self)
        X, room = split_linearised(state)
        w = X @ right + offset
        intensity = (left.conj() * w).real.sum((-2, -1), keepdim=True)
        if room.shape[-1]:  # the form is then a positive multiple of 1
            state = torch.cat([X, w * (form[:, :1, :1].real / intensity).abs().sqrt()], -1)
        else:
            state = X + (w @ form) @ (w.mH / intensity)
        return state, intensity[:, 0, 0]

    def rank_changes(self) -> Tensor:
        """For each channel, +1 if a click adds w w† to X, −1 if it takes it away, and else 0."""
        return self.form[0, :, 0, 0].detach().real.long()

    def as_arrays(self) -> tuple[Tensor, Tensor]:
        return torch.stack(
            torch.broadcast_tensors(self.left, self.right, self.offset), 2
        ), self.form

    def as_affine(self) -> tuple[Tensor, Tensor]:
        weights = self.seen[..., None, None] * (self.left.conj() @ self.right.mT)
        return weights, self.seen * (self.left.conj() * self.offset).real.sum((-2, -1))
