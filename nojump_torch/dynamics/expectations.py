"""Conditional expectation values of a few-level model."""

from typing import Any

import torch
from torch import Tensor

from ..base.errors import InputError
from ..base.tensors import largest_entry, rounding_tolerance
from ..fewlevel.model import LindbladModel
from ..model import Model


def checked_observables(model: Model, observables: Any, state: Any = None) -> dict[str, Tensor]:
    if observables is None:
        return {}
    if not isinstance(model, LindbladModel):
        raise InputError(
            f"observables are for a LindbladModel, but model is a {type(model).__name__}. "
            "Pass save_states=True, and read result.states.C and .S."
        )
    return model._observables(observables, state)


def expectation(operator: Tensor, states: Tensor) -> Tensor:
    """tr(O ρ) for operators (..., D, D) and states (..., T, D, D); real if O is Hermitian."""
    values = torch.einsum("...ab,...tba->...t", operator, states)
    rounding = rounding_tolerance(operator) * largest_entry(operator)
    return values.real if (largest_entry(operator - operator.mH) <= rounding).all() else values
