"""Choosing how to follow a model's clicks."""

from typing import Any

from ..base.errors import InputError
from ..fewlevel.model import LindbladModel
from ..model import Model
from ..quadratic.model import QuadraticModel
from ..quadratic.pairing import _Pairing
from .gaussian import GaussianWatch
from .lindblad import LindbladWatch
from .monitor import Watch

ONE_BOSON_CLICK = (
    "A click leaves bosons in a state that is not Gaussian, so only one click can be followed."
)


def simplest(model: QuadraticModel, state: Any) -> QuadraticModel:
    return model._simplest(state) if isinstance(model, _Pairing) else model


def watch(model: Model, state: Any, caller: str) -> Watch:
    if not isinstance(model, QuadraticModel | LindbladModel):
        raise InputError(
            f"model must be a QuadraticModel or a LindbladModel, "
            f"but it is a {type(model).__name__}."
        )
    model._require_constant(caller)
    if isinstance(model, LindbladModel):
        return LindbladWatch(model, state)
    return GaussianWatch(simplest(model, state), state)
