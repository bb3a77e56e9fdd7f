"""Comparisons with a tolerance that is always stated."""

import numpy as np
import torch


def double(values):
    """A float64 or complex128 tensor, never passing through single precision."""
    tensor = values if isinstance(values, torch.Tensor) else torch.as_tensor(np.array(values))
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def assert_close(actual, expected, atol, rtol=0.0):
    """Equal shapes (unless a single number is expected), and equal values within tolerance."""
    actual, expected = double(actual).detach().cpu(), double(expected).detach().cpu()
    if expected.ndim == 0:
        expected = expected.expand(actual.shape)
    torch.testing.assert_close(actual, expected, atol=atol, rtol=rtol, check_dtype=False)


def assert_matches(result, reference, atol):
    """Every curve of a result equals that of the reference."""
    for name in ("log_p_no", "p_no", "click_rate", "wtd", "occupations"):
        try:
            assert_close(getattr(result, name), getattr(reference, name), atol)
        except AssertionError as error:
            raise AssertionError(f"{name}: {error}") from None


def relative_error(actual, expected):
    """The largest error, in units of the largest expected entry."""
    actual, expected = double(actual).detach(), double(expected).detach()
    return float((actual - expected).abs().max() / expected.abs().max())
