"""Choosing how to follow a model's clicks."""

from typing import Any

from ..fewlevel.model import LindbladModel
from ..model import Model, require_model
from ..quadratic.model import QuadraticModel
from .gaussian import GaussianWatch
from .lindblad import LindbladWatch
from .monitor import Watch

ONE_BOSON_CLICK = (
    "A click leaves bosons in a state that is not Gaussian, so only one click can be followed."
)


def watch(model: Model, state: Any, caller: str) -> Watch:
    require_model(model)
    model._require_constant(caller)
    if isinstance(model, LindbladModel):
        return LindbladWatch(model, state)
    assert isinstance(model, QuadraticModel)
    return GaussianWatch(model._simplest(state), state)
