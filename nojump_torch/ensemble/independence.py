"""The check that `build` makes each member from that member's draws alone."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.coefficient import coefficients
from ..base.errors import InputError
from ..model import Model, tensors_of_state
from .members import Members

# A single-precision network rounds differently in a batch than for one sample.
_ROUNDING = 1e-5
_BATCH_AXIS = (
    "Its arguments hold many samples along their first axis. Index and reduce along the last, as "
    "in x[..., :1] or x.mean(-1, keepdim=True)."
)


class _Built(NamedTuple):
    """The arguments of `build`, and the numbers in the model and state that it gave."""

    inputs: Mapping[str, Tensor]
    parts: list[tuple[str, Tensor]]


def require_independence(members: Members, chosen: list[range], time: float) -> None:
    """Raise unless these members are the same alone and in a batch, with inputs read at `time`."""
    alone = []
    for member in chosen:
        with suppress(InputError):  # the run reports this error, if it reaches the member
            alone.append(_build(members, members.inputs(member), time))
    for first in alone[:1]:
        if name := _difference(first, _build(members, first.inputs, time), 0):
            raise InputError(
                f"build gave another {name} when called again with the same draws, so a "
                "sample could not be rebuilt. Move its random numbers into disorder."
            )
    # Try two batch sizes: one could equal the number of sites, and hide a mix-up of axes.
    for group in (alone, alone[1:]):
        if len(group) > 1:
            _require_same_together(members, group, time)


def _require_same_together(members: Members, group: list[_Built], time: float) -> None:
    inputs = {name: torch.cat([one.inputs[name] for one in group]) for name in group[0].inputs}
    try:
        together = _build(members, inputs, time)
    except InputError as error:
        raise InputError(
            f"build works for one sample, but not for {len(group)} at once. {_BATCH_AXIS} "
            f"The cause: {error}"
        ) from None
    for row, one in enumerate(group):
        if name := _difference(one, together, row):
            raise InputError(
                f"build gave a sample another {name} alone than among others, so the result would "
                f"depend on the size of a chunk. {_BATCH_AXIS}"
            )


def _build(members: Members, inputs: Mapping[str, Tensor], time: float) -> _Built:
    # A function may change its arguments in place, or reuse its own tensors.
    model, state = members.call({name: values.clone() for name, values in inputs.items()})
    parts = [(name, x.clone()) for name, x in _parts(model, state, time)]
    return _Built(inputs, parts)


def _parts(model: Model, state: Any, time: float) -> list[tuple[str, Tensor]]:
    inputs = [(x.name, x.given(time, model.dtype, model.device)) for x in coefficients(model)]
    return inputs + [("state", matrix) for matrix in tensors_of_state(state)]


def _difference(one: _Built, many: _Built, row: int) -> str | None:
    """The name of a part of `one` that is not the same in this row of `many`."""
    if [name for name, _ in one.parts] != [name for name, _ in many.parts]:
        return None  # build may leave out what none of its samples needs, such as a rare defect
    for (name, own), (_, found) in zip(one.parts, many.parts, strict=True):
        if found.shape != own.shape:
            if found.ndim == 0 or len(found) <= row or found[row].numel() != own.numel():
                continue
            found = found[row].reshape(own.shape)
        exact = own.to(torch.complex128)
        if (found.to(exact) - exact).norm() > _ROUNDING * exact.norm() + 1e-12:
            return name
    return None
