"""Putting a matrix Y that rounding has moved back on its structure.

Both maps drop the derivatives that lead out of the structure, and keep the others.
"""

import torch
from torch import Tensor


def purify(Y: Tensor) -> Tensor:
    """Nearer to a projector, by McWeeny's iteration: a distance d becomes 3d²."""
    square = Y @ Y
    return 3 * square - 2 * square @ Y


def truncate(Y: Tensor, ranks: Tensor) -> Tensor:
    """Each Y without all but its `ranks` largest eigenvalues. Second derivatives are wrong."""
    vectors = torch.linalg.eigh(Y.detach().nan_to_num(0, 0, 0)).eigenvectors
    kept = torch.arange(Y.shape[-1], 0, -1, device=Y.device) <= ranks[:, None]
    P = (vectors * kept[:, None, :]) @ vectors.mH
    PY = P @ Y
    return PY + (Y - PY) @ P
