"""Taking out the part of a Hamiltonian that commutes with everything else.

An optical frequency beside a slow rate would cost all digits. But if the diagonal matrix w
commutes with the rest of H, and gives each jump operator no more than a phase, then the frame
that rotates with w has the same clicks and occupations, and no large frequency.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The frame is worth finding if the diagonal is this much larger than all else.
_WORTH_FROM = 256
# Each term of w has few enough bits for its products to be exact.
_TERMS, _BITS = 4, 16
# The largest multiple of one frequency that w may hold, as the top of a ladder does.
_MAX_MULTIPLE = 2**10
# A time is split in two at this bit, so that each half's product with a term is exact.
_TIME_BITS = 26


def constraint_rows(size: int, pairs: Tensor, sign: int) -> Any:
    """A sparse matrix whose product with w lists w[i] + sign · w[j], for each pair (i, j)."""
    from scipy.sparse import eye_array

    one = eye_array(size, format="csr")
    first, second = pairs.numpy(force=True).T
    return one[first] + sign * one[second]


def all_equal(rows: Any) -> Any:
    """The constraints that the rows' products with w have one common value."""
    return rows[1:] - rows[:-1] if rows.shape[0] else rows


def pattern(matrices: Tensor, resonant: Tensor | None = None) -> Tensor:
    """Where any member of the batch is not 0, or may become so by a derivative that counts.

    All derivatives count, unless `resonant` marks those that do.
    """
    mask = _in_any_member(matrices.detach() != 0)
    if not (matrices.requires_grad and torch.is_grad_enabled()):
        return mask
    return mask | (True if resonant is None else _in_any_member(resonant))


def near_resonance(detunings: Tensor, others: Tensor) -> Tensor:
    """The entries (..., n, n) whose effect does not average out, given the size of all else.

    Beyond this bound, leaving an entry's derivative out errs less than the lab frame's rounding.
    """
    return detunings.abs() * torch.finfo(others.dtype).eps ** 0.5 <= others[..., None, None]


def secular(matrices: Tensor, mask: Tensor) -> Tensor:
    """The same values, with derivatives only in the entries of a `pattern`."""
    return matrices.where(mask, matrices.detach())


def needs_frame(energies: Tensor, others: Tensor) -> bool:
    """Whether in any member the diagonal of H, (..., n), dwarfs the size of all else, (...)."""
    return bool((energies.abs().amax(-1) > _WORTH_FROM * others).any())


def find_frame(energies: Tensor, constraints: Sequence[Any]) -> Tensor | None:
    """w as a sum of terms along a first axis, or None if the constraints leave only 0.

    Args:
        energies: The diagonal of H, of shape (..., n).
        constraints: Sparse matrices of whole numbers, whose products with w must vanish.
    """
    basis, pivots = _integer_null_space(constraints)
    if not len(pivots):
        return None
    rest, terms = energies.numpy(force=True).astype(float), []
    for _ in range(_TERMS):
        amounts = rest[..., pivots] / basis[pivots, range(len(pivots))]
        terms.append(_leading_bits(amounts, _BITS) @ basis.T)
        rest = rest - terms[-1]
    return torch.as_tensor(np.stack(terms), device=energies.device)


def subtract_frame(H: Tensor, frame: Tensor) -> Tensor:
    """H − diag(w), term by term so that nothing is rounded at the size of w."""
    for term in frame:
        H = H - torch.diag_embed(term).to(H.dtype)
    return H


def frame_phases(frame: Tensor, times: Sequence[float]) -> Tensor:
    """exp(−i w t), of shape (..., T, n). It keeps its digits however large w t is."""
    high = _leading_bits(times, _TIME_BITS)
    parts = frame.new_tensor(np.stack([high, times - high]))
    angles = frame[..., None, None, :] * parts[:, :, None]
    return torch.polar(torch.ones_like(angles), -angles).prod(-3).prod(0)


def _in_any_member(masks: Tensor) -> Tensor:
    return masks.reshape(masks.shape[:-2].numel(), *masks.shape[-2:]).any(0)


def _leading_bits(values: Any, bits: int) -> np.ndarray:
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2**bits), exponents - bits)


def _integer_null_space(constraints: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Columns of whole numbers that meet the constraints, and the row that each has to itself."""
    from scipy.linalg import null_space, qr

    gram = sum((rows.T @ rows).toarray() for rows in constraints)
    space = null_space(gram)
    pivots: Any = np.sort(qr(space.T, pivoting=True)[2][: space.shape[1]]) if space.size else []
    columns, kept = [], []
    for pivot, column in zip(pivots, np.linalg.solve(space[pivots].T, space.T), strict=True):
        ratios = (Fraction(x).limit_denominator(_MAX_MULTIPLE) for x in np.unique(column.round(9)))
        column = np.round(column * math.lcm(*(ratio.denominator for ratio in ratios)))
        if abs(column).max() < _MAX_MULTIPLE and not (gram @ column).any():
            columns.append(column)
            kept.append(pivot)
    return np.array(columns).T, np.array(kept, dtype=int)
