"""Warnings about long-time limits, which name the batch members."""

import warnings

from torch import Tensor

from ..base.derivatives import refuse_second_derivative
from ..base.errors import AccuracyWarning
from ..base.listing import name_members

# A gradient is not trusted if the value that it belongs to errs by this many tolerances.
GRADIENT_MARGIN = 1e3

FAINT_OVERLAP = (
    "The state's overlap with a slowly decaying mode is so near rounding that it may be zero. "
    "Give a state that overlaps the mode clearly or not at all, or leave the state out."
)
ILL_CONDITIONED = (
    "The model is very near an exceptional point, is strongly non-reciprocal, or has a rate many "
    "orders below its energies, and is too large to be solved with more digits. Take a smaller "
    "one, or use solve at the times that matter."
)
_SINGULAR = (
    "It is infinite or one-sided at an exceptional point, and at an efficiency of 1 if the state "
    "oscillates forever. It is lost in rounding where the value needs more digits than double "
    "precision has. Move a little away from there, or take finite differences."
)


def warn_about(unreliable: Tensor, what: str, cause: str, stacklevel: int = 3) -> None:
    """To be called directly by a public function, whose caller gets the warning."""
    if unreliable.any():
        members, whose = name_members(unreliable)
        message = f"{what} cannot be trusted{whose}. {cause}"
        warnings.warn(AccuracyWarning(message, members), stacklevel=stacklevel)


def warn_in_backward(value: Tensor, singular: Tensor, what: str) -> Tensor:
    """`value`, whose backward pass warns for the members that have no reliable derivative."""

    def check(gradient: Tensor) -> None:
        used = (gradient != 0).reshape(*singular.shape, -1).any(-1)
        warn_about(singular & used, f"The gradient of {what}", _SINGULAR, stacklevel=1)

    if value.requires_grad and value.numel():
        value.register_hook(check)
    return value


def differentiable_once(value: Tensor, singular: Tensor, what: str) -> Tensor:
    """The same, and a second derivative is refused."""
    value = refuse_second_derivative(value, f"for {what}. Take finite differences of the gradient.")
    return warn_in_backward(value, singular, what)
