"""Removing entries so small that their products are denormal.

Denormals slow a matrix product about 180 times, and correlations along a long chain decay into
them. torch's own switch for this is global, so a library may not touch it.
"""

import torch
from torch import Tensor

from ...base.tensors import real_view, with_value

# With fewer rows, correlations hardly decay that far.
_FROM_ROWS = {torch.float64: 72, torch.float32: 16}


def flush_denormals(matrix: Tensor) -> Tensor:
    """The matrix with those entries set to 0, and with its derivatives unchanged."""
    if matrix.shape[-2] < _FROM_ROWS[matrix.dtype.to_real()]:
        return matrix
    floor = torch.finfo(matrix.dtype).tiny ** 0.5
    flushed = torch.hardshrink(real_view(matrix.detach()), floor)
    return with_value(matrix, torch.view_as_complex(flushed) if matrix.is_complex() else flushed)
