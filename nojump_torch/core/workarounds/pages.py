"""Allocating large outputs so that the first write to them is fast.

torch's memory comes in small pages, and the faults on a fresh 50 MB take longer than filling it.
NumPy asks the system for huge pages.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

_HUGE_FROM = 2**19

# Just under the largest block from which glibc's allocator learns.
_LARGE_BLOCK = 2**25 - 2**16


def empty(shape: tuple[int, ...], dtype: torch.dtype = torch.float64) -> Tensor:
    """A tensor on the CPU."""
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


def into_huge_pages(operation: Callable[..., Tensor], like: Tensor, *operands: Tensor) -> Tensor:
    """operation(*operands), whose result has the shape and dtype of `like`, and its layout."""
    is_tracked = torch.is_grad_enabled() and any(x.requires_grad for x in operands)
    if is_tracked or like.numel() < _HUGE_FROM or operands[0].device.type != "cpu":
        return operation(*operands)
    strides = torch.empty_like(like).stride()  # its pages are never touched
    out = empty((like.numel(),), like.dtype).as_strided(like.shape, strides)
    return operation(*operands, out=out)


@cache
def keep_freed_memory() -> None:
    """Let each call reuse the pages of the last one, in place of faulting in new ones.

    glibc returns free memory to the system once it exceeds twice the largest block freed so far.
    This block is never touched, so it costs nothing, there or with any other allocator.
    """
    torch.empty(_LARGE_BLOCK, dtype=torch.uint8, device="cpu")
