"""One call of torchdiffeq, over a stretch of time on which the coefficients are smooth."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.errors import InputError
from ..base.tensors import real_view
from .adjoint import Adjoint, Velocity
from .flow import Flow


class Method(NamedTuple):
    order: int
    adaptive: bool


METHODS = {
    "dopri8": Method(8, True),
    "dopri5": Method(5, True),
    "bosh3": Method(3, True),
    "fehlberg2": Method(2, True),
    "adaptive_heun": Method(2, True),
    "rk4": Method(4, False),
    "implicit_adams": Method(4, False),
    "heun3": Method(3, False),
    "midpoint": Method(2, False),
    "heun2": Method(2, False),
    "euler": Method(1, False),
}
_MAX_STEPS = 10**6


def _max_norm(parts: Tensor | tuple[Tensor, ...]) -> Tensor:
    """Holds every member to the tolerance; the default RMS norm lets one hide in a batch."""
    parts = parts if isinstance(parts, tuple) else (parts,)
    return torch.stack([part.detach().abs().max() for part in parts]).max()


class SegmentIntegrator:
    """Advances a flow segment by segment, as a real vector over s from 0 to 1."""

    def __init__(
        self, flow: Flow[Any, Any], method: str, rtol: float, atol: float, adjoint: bool
    ) -> None:
        self._flow, self._method = flow, METHODS[method]
        self._settings = {"method": method, "rtol": rtol, "atol": atol}
        self._adjoint = Adjoint() if adjoint else None
        self._span = flow.start.real.new_tensor([0.0, 1.0], dtype=torch.float64)
        self._resolution = rtol ** (1 / max(self._method.order, 4))

    def advance(
        self, state: Tensor, start: float, end: float, speed: float, longest: float
    ) -> tuple[Tensor, Tensor]:
        """The state at `end`, and the change of ln P_no. No step is longer than `longest`."""
        with torch.device("cpu"):  # torchdiffeq makes its tableaus on import
            from torchdiffeq import odeint

        length = end - start
        velocity = self._velocity(start, end)
        y = _pack(state, state.real.new_zeros(len(state)))
        parametrised = torch.is_grad_enabled() and (
            self._adjoint.finds_parameters(velocity, self._span[0], y)
            if self._adjoint
            else velocity(self._span[0], y).requires_grad
        )
        differentiated = parametrised or y.requires_grad
        # A function of time may read a trainable tensor only later in the segment.
        watched = differentiated or (torch.is_grad_enabled() and not self._flow.constant)
        # Error control sees only the state, and a stationary one lets steps grow until the
        # derivatives are garbage. So when there are any, the dynamics limits the step too.
        if not self._method.adaptive:
            longest = min(longest, length * self._resolution * 4)
            turns = self._resolution
        else:
            turns = 4 * self._resolution if differentiated else 2.0
        step = min(length, longest, turns / speed if speed else math.inf) / length

        options = self._options(step, self._span[1:])
        try:
            if self._adjoint and watched:
                backward = self._options(step, self._span[:1])
                y = self._adjoint.integrate(
                    velocity,
                    y,
                    self._span,
                    options=options,
                    adjoint_options=backward,
                    **self._settings,
                )
            else:
                y = odeint(velocity, y, self._span, options=options, **self._settings)[-1]
        except AssertionError as error:
            if not str(error).startswith(("underflow in dt", "non-finite", "max_num_steps")):
                raise
            raise InputError(
                f"The {self._settings['method']} solver cannot get from t = {start:.6g} to "
                f"{end:.6g}: the state diverges, a coefficient jumps or rtol is out of reach. "
                "Use earlier times, list jumps in breakpoints, or use method='exact'."
            ) from None
        return self._unpack(y)

    def _velocity(self, start: float, end: float) -> Velocity:
        # Staying strictly inside gives a jump at either end the value from our side.
        margin = min(4 * torch.finfo(self._flow.start.dtype).eps * end, (end - start) / 2)
        first, last = start + margin, end - margin

        def velocity(s: Tensor, y: Tensor) -> Tensor:
            t = 0.0 if self._flow.constant else start + s.item() * (end - start)
            coefficients = self._flow.coefficients(min(max(t, first), last))
            return _pack(*self._flow.velocity(coefficients, self._unpack(y)[0])) * (end - start)

        return velocity

    def _options(self, longest: float, stop: Tensor) -> dict[str, Any]:
        if not self._method.adaptive:
            return {"step_size": 1 / math.ceil(1 / longest)}
        # A hair more than an even share, so that rounding leaves no sliver for an extra step.
        longest = (1 + 1e-9) / math.ceil(1 / longest - 1e-9)
        return {
            "norm": _max_norm,
            "first_step": longest,
            "max_step": longest,
            "step_t": stop,
            "max_num_steps": _MAX_STEPS + math.ceil(1 / longest),
        }

    def _unpack(self, y: Tensor) -> tuple[Tensor, Tensor]:
        like = self._flow.start
        state, log_p = y[: -len(like)], y[-len(like) :]
        if like.is_complex():
            state = torch.complex(state[0::2], state[1::2])
        return state.view(like.shape), log_p


def _pack(state: Tensor, log_p: Tensor) -> Tensor:
    return torch.cat([real_view(state).flatten(), log_p.expand(len(state))])
