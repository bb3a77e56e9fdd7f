"""Telling an asymmetry that a user wrote from one that rounding left."""

import numpy as np
import torch
from torch import Tensor

from .errors import InputError
from .tensors import last_digits, rounding_tolerance


def is_symmetric(value: Tensor, mirror: Tensor) -> bool:
    """Whether each matrix equals its mirror image, up to rounding."""
    return _asymmetry(value, mirror) is None


def require_symmetry(value: Tensor, mirror: Tensor, name: str, kind: str, remedy: str) -> None:
    """Require that each matrix equals its mirror image, up to rounding."""
    if (gaps := _asymmetry(value, mirror)) is not None:
        *batch, i, j = _largest(gaps)
        found = f"entry {[*batch, i, j]} is {value[*batch, i, j].item():.15g}"
        if i != j:
            found += f" and entry {[*batch, j, i]} is {value[*batch, j, i].item():.15g}"
        raise InputError(f"{name} must be {kind}, but {found}. {remedy}")


def require_no_linewidth(h: Tensor, rates: list[Tensor], name: str, remedy: str) -> None:
    """Refuse a linewidth so narrow that by size alone it could be the rounding of a frequency.

    Its shape gives it away: the matrix is exactly real and symmetric but for imaginary parts of
    one sign on the diagonal, which matter beside the couplings or beside the model's `rates`.
    """
    if not h.is_complex() or not (widths := h.imag.diagonal(dim1=-2, dim2=-1)).any():
        return
    couplings = _off_diagonal(h)
    written = ((couplings.imag == 0) & (couplings == couplings.mT)).flatten(-2).all(-1)
    written &= (widths <= 0).all(-1) | (widths >= 0).all(-1)
    rate = max((part.max().item() for part in rates if part.numel()), default=0)
    coupling = couplings.abs().amax((-2, -1))
    scale = coupling.where(coupling > 0, torch.inf).clamp(max=rate or torch.inf)
    matters = widths.abs() > rounding_tolerance(h) ** 0.5 * scale[..., None]
    if (refused := matters & written[..., None]).any():
        *batch, i = _largest(widths.abs() * refused)
        raise InputError(
            f"{name} must be Hermitian, but entry {[*batch, i, i]} is "
            f"{h[*batch, i, i].item():.15g}. {remedy}"
        )


def _asymmetry(value: Tensor, mirror: Tensor) -> Tensor | None:
    """The gaps that rounding cannot explain, or None if there are none."""
    if torch.equal(value, mirror):
        return None
    value, size = value.detach(), value.shape[-1]
    gaps, tolerance = (value - mirror.detach()).abs(), rounding_tolerance(value)
    widest = gaps.amax(-1)
    inexact = widest > 0  # a row that is exact has leaked no rounding into the others
    couplings = (_off_diagonal(value).abs().amax(-1) * inexact).amax(-1)
    diagonal = value.diagonal(dim1=-2, dim2=-1)
    # A large frequency excuses only its own last digits. Couplings excuse a long calculation.
    digits = last_digits(value)
    allowed = torch.maximum(digits * (diagonal.abs() * inexact).amax(-1), tolerance * couplings)
    if (widest <= allowed[..., None]).all():
        return None
    if size > 2:
        # So do the level spacings, after a change of basis that has touched every entry.
        touched = _off_diagonal(gaps).count_nonzero((-2, -1)) == size * (size - 1)
        spacing = diagonal.real.sort().values.diff().median(-1).values
        allowed = torch.maximum(allowed, tolerance * spacing * touched)
    gaps = gaps * (gaps > allowed[..., None, None])
    return gaps if gaps.any() else None


def _off_diagonal(matrix: Tensor) -> Tensor:
    return matrix - torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1))


def _largest(values: Tensor) -> list[int]:
    return [int(i) for i in np.unravel_index(int(values.argmax()), tuple(values.shape))]
