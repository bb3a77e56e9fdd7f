"""Reading a grid of output times."""

import torch
from torch import Tensor

from .errors import InputError
from .memory import require_memory
from .tensors import Numbers, as_tensor, require, require_real

# What a solver spends on planning one output time, whatever the model.
_BYTES_PER_TIME = 256


def as_times(times: Numbers, name: str = "times") -> Tensor:
    """Checked times, as a 1-D double-precision tensor on the CPU."""
    given = as_tensor(times, name)
    if given.requires_grad:
        raise InputError(
            f"{name} must not require grad. Detach it; the derivative of log_p_no "
            "in time is -click_rate."
        )
    if given.ndim > 1 or given.numel() == 0:
        raise InputError(
            f"{name} must be one number or a 1-D list with at least one entry, "
            f"but its shape is {tuple(given.shape)}. A batch shares one grid."
        )
    count = given.numel()
    require_memory(_BYTES_PER_TIME * count, f"{name}, with {count:.3g} entries,", "Use fewer.")
    require_real(given, name)
    grid = given.reshape(-1).to("cpu", torch.float64, copy=True)
    require(grid >= 0, grid, name, "be non-negative", "The state is the state at t = 0.")
    require(grid.diff(prepend=grid[:1]) >= 0, grid, name, "never decrease", "Sort them.")
    return grid if given.dtype == torch.float64 else _as_meant(grid, given.dtype)


def _as_meant(grid: Tensor, dtype: torch.dtype) -> Tensor:
    """A single-precision linspace is uniform only to 1e-7: restore the grid that it means."""
    uniform = torch.linspace(grid[0], grid[-1], len(grid), dtype=grid.dtype, device=grid.device)
    return (
        uniform if (grid - uniform).abs().max() <= 2 * torch.finfo(dtype).eps * grid[-1] else grid
    )
