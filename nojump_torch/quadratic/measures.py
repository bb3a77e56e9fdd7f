"""Measures of a Gaussian state, as sums over its normal modes."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..base.derivatives import refuse_second_derivative
from ..base.errors import AccuracyWarning, InputError
from ..base.listing import name_members
from ..base.tensors import with_value
from ..core.linalg import add_identity, diagonal, identity
from .nambu import blocks, omega, to_quadratures
from .normal_modes import NormalModes

_ONLY_ONCE = "for a state's entropy or exponent. Take finite differences of the gradient."
_TOLERANCE = {torch.float64: 1e-6, torch.float32: 2e-2}


def purity(modes: NormalModes) -> Tensor:
    N, sign = modes.moments, modes.sign

    def term(n: Tensor) -> Tensor:
        return (-2 * n * (1 - n)).log1p() if sign > 0 else -(2 * n).log1p()

    logarithm = _sum(term, modes, "logarithm of the purity")
    if N.requires_grad:
        if sign > 0:
            positive = add_identity(2 * (N @ N - N))
        else:
            positive = 2 * N + torch.diag(_signature(modes))
        logarithm = with_value(sign * _log_det(positive) / (1 + modes.paired), logarithm)
    return logarithm.exp()


def entropy(modes: NormalModes) -> Tensor:
    N, n, sign = modes.moments, modes.occupations, modes.sign

    def term(n: Tensor) -> Tensor:
        if sign > 0:
            return -torch.xlogy(n, n) - torch.special.xlog1py(1 - n, -n)
        return n.log1p() + (n * _energy(n, sign)).where(n > 0, 0)

    value = _sum(term, modes, "entropy")
    if not N.requires_grad:
        return value
    Y = modes.vectors[..., : n.shape[-1]]
    slopes = _energy(n, sign).where(modes.room > modes.noise, 0)
    change = (slopes * (Y.conj() * (N @ Y)).real.sum(-2)).sum(-1)
    return refuse_second_derivative(with_value(change, value), _ONLY_ONCE)


def log_partition(modes: NormalModes, full_rank: bool) -> Tensor:
    """With `full_rank`, no mode is exactly pure, so an infinite value is rounding's doing."""
    N, sign = modes.moments, modes.sign

    def term(n: Tensor) -> Tensor:
        holes = (-sign * n).log1p()
        return -sign * ((holes + n.log()) / 2 if modes.paired else holes)

    value = _sum(term, modes, "logarithm of the partition function", full_rank)
    if not N.requires_grad:
        return value
    positive = N if modes.paired else add_identity(-sign * N)
    positive = positive.where(value.isfinite()[..., None, None], identity(N))
    return with_value(-sign * _log_det(positive) / (1 + modes.paired), value)


def exponent(modes: NormalModes) -> Tensor:
    N, n, noise, Z, sign = modes
    if (pure := (modes.room <= noise).any(-1)).any():
        whose = f"state {pure.nonzero()[0].tolist()}" if pure.ndim else "this state"
        raise InputError(
            f"The exponent of {whose} is infinite: one of its modes is empty or full, to within "
            "rounding. Use C and S, which are always finite, or a state mixed in every mode."
        )
    energies = _energy(n, sign)
    error = torch.maximum(*((_energy(n + d, sign) - energies).abs() for d in (noise, -noise)))
    size = energies.abs().amax(-1).clamp_min(1 if sign > 0 else 0)
    _warn_if_lost(error.amax(-1), size, "eigenvalues of the exponent", stacklevel=4)
    weights = torch.cat([energies, -sign * energies], -1) if modes.paired else energies
    matrix = (Z * weights[..., None, :]) @ Z.mH
    if N.requires_grad:
        change = Z @ (_divided_differences(modes) * (Z.mH @ (N - N.detach()) @ Z)) @ Z.mH
        matrix = matrix + refuse_second_derivative(change, _ONLY_ONCE)
    if not modes.paired:
        return matrix
    form = -to_quadratures(matrix) / 2
    return form if sign > 0 else 1j * omega(form) @ form


def _energy(n: Tensor, sign: int) -> Tensor:
    """The ε of a mode with n = 1 / (exp(ε) + sign)."""
    direct = (-sign * n).log1p() - n.log()
    return direct if sign > 0 else direct.where(n < 1, (1 / n).log1p())


def _divided_differences(modes: NormalModes) -> Tensor:
    """The weights of Daleckii and Krein, for the derivative of the exponent."""
    n, sign = modes.occupations, modes.sign
    energies, rows = _energy(n, sign), n[..., :, None]

    def quotients(others: Tensor, their_energies: Tensor) -> Tensor:
        gaps = rows - others[..., None, :]
        middle = rows - gaps / 2
        slopes = -1 / middle / (1 - sign * middle)
        differences = (energies[..., :, None] - their_energies[..., None, :]) / gaps
        return slopes.where(gaps.abs() < 1e-5 * modes.room[..., None], differences)

    alike = quotients(n, energies)
    if not modes.paired:
        return alike
    crossed = sign * quotients(sign - n, -energies)
    return blocks(alike, crossed, crossed, alike)


def _sum(
    term: Callable[[Tensor], Tensor], modes: NormalModes, what: str, finite: bool = False
) -> Tensor:
    """Σ term(n) over the modes. One that is empty or full to within rounding counts as such."""
    _, n, noise, _, sign = modes
    kept = n.where(n > noise, 0)
    if sign > 0:
        kept = kept.where(1 - n > noise, 1)
    terms = term(kept)
    ends = (term((n + d).clamp(0, 1 if sign > 0 else None)) for d in (noise, -noise))
    error, value = torch.maximum(*((end - terms).abs() for end in ends)).sum(-1), terms.sum(-1)
    # An infinite value is the answer for a pure mode, unless the mode need not be nearly pure.
    doubt = (noise.where(terms.isinf(), 0).sum(-1) > _TOLERANCE[n.dtype]) | finite
    error = error.where(value.isfinite(), torch.zeros_like(error).masked_fill(doubt, torch.inf))
    _warn_if_lost(error, value.abs().nan_to_num(posinf=1).clamp_min(1), what, stacklevel=5)
    return value


def _warn_if_lost(error: Tensor, size: Tensor, what: str, stacklevel: int) -> None:
    if (lost := error > _TOLERANCE[error.dtype] * size).any():
        members, where = name_members(lost)
        message = (
            f"The {what} may err by up to {1.05 * error[lost].max().item():.1e}{where}: the digits "
            "of C and S no longer determine the occupation of a mode that is strongly squeezed, "
            "nearly pure, or mixed with a far hotter one. Work in the basis of the normal modes."
        )
        warnings.warn(AccuracyWarning(message, members), stacklevel=stacklevel)


def _signature(modes: NormalModes) -> Tensor:
    """The commutators of c, or of Ψ, with their adjoints."""
    ones = modes.moments.new_ones(modes.occupations.shape[-1])
    return torch.cat([ones, -ones]) if modes.paired else ones


def _log_det(positive: Tensor) -> Tensor:
    """ln det, for its derivatives of every order. They are 0 where rounding makes it singular."""
    singular = torch.linalg.cholesky_ex(positive.detach()).info > 0
    root = torch.linalg.cholesky_ex(positive.where(~singular[..., None, None], identity(positive)))
    return 2 * diagonal(root.L).real.log().sum(-1)
