"""One call of torchdiffeq, over a stretch of time on which the coefficients are smooth."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.errors import InputError
from ..base.tensors import largest_entry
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
_DIVERGED, _OVERFLOWED = 1e4, 1e30


class _Trainable(Exception):
    """The velocity requires grad, at the point s in `args`."""


def _max_norm(parts: Tensor | tuple[Tensor, ...]) -> Tensor:
    """Holds every member to the tolerance; the default RMS norm lets one hide in a batch."""
    parts = parts if isinstance(parts, tuple) else (parts,)
    return torch.stack([part.detach().abs().max() for part in parts]).max()


class SegmentIntegrator:
    """Advances a flow segment by segment, as a real vector over s from 0 to 1.

    Attributes:
        lost: Which members have diverged, if any has. Their states mean nothing from then on.
    """

    def __init__(
        self, flow: Flow[Any, Any], method: str, rtol: float, atol: float, adjoint: bool
    ) -> None:
        self._flow, self._method = flow, METHODS[method]
        self._settings = {"method": method, "rtol": rtol, "atol": atol}
        self._adjoint = Adjoint() if adjoint else None
        self._span = flow.start.real.new_tensor([0.0, 1.0], dtype=torch.float64)
        self._resolution = rtol ** (1 / max(self._method.order, 4))
        self._differentiated, self._latest = False, flow.start
        self.lost: Tensor | None = None

    def advance(
        self, state: Tensor, start: float, end: float, speed: float, longest: float
    ) -> tuple[Tensor, Tensor]:
        """The state at `end`, and the change of ln P_no. No step is longer than `longest`."""
        turns, share = speed * (end - start), longest / (end - start)
        while True:
            # In units of its size, so that atol stays above the rounding of a hot boson state.
            scale = largest_entry(state).clamp_min(1)[:, None, None]
            y = _pack(state / scale, state.real.new_zeros(len(state)))
            try:
                y = self._integrate(self._velocity(start, end, scale), y, turns, share)
            except AssertionError as error:
                if not str(error).startswith(("underflow in dt", "non-finite", "max_num_steps")):
                    raise
                state = self._give_up_diverged(state, start, end)
            else:
                state, change = self._unpack(y)
                return state * scale, change

    def _give_up_diverged(self, state: Tensor, start: float, end: float) -> Tensor:
        """Set aside the members that stopped the integration, so that the others can go on."""
        size = largest_entry(self._latest).nan_to_num(_OVERFLOWED).clamp_max(_OVERFLOWED)
        diverged = size > max(_DIVERGED, math.sqrt(size.max().item()))
        if self.lost is not None:
            diverged = diverged & ~self.lost
        if not diverged.any():
            raise InputError(
                f"The {self._settings['method']} solver cannot get from t = {start:.6g} to "
                f"{end:.6g}: a coefficient jumps or diverges there, or rtol is out of reach. "
                "List jumps in breakpoints, or raise rtol."
            ) from None
        self.lost = diverged if self.lost is None else diverged | self.lost
        return self._flow.start.detach().where(self.lost[:, None, None], state)

    def _integrate(self, velocity: Velocity, y: Tensor, turns: float, longest: float) -> Tensor:
        with torch.device("cpu"):  # torchdiffeq makes its tableaus on import
            from torchdiffeq import odeint

        def until_trainable(s: Tensor, y: Tensor) -> Tensor:
            if (change := velocity(s, y)).requires_grad:
                raise _Trainable(s)
            return change

        # Only calling a function of time tells whether it reads a tensor that requires grad.
        where = self._span[0]
        if not self._differentiated:
            options = self._options(turns, longest, self._span[1:])
            try:
                return odeint(until_trainable, y, self._span, options=options, **self._settings)[-1]
            except _Trainable as found:
                self._differentiated, where = True, found.args[0]

        options = self._options(turns, longest, self._span[1:])
        if not self._adjoint:
            return odeint(velocity, y, self._span, options=options, **self._settings)[-1]
        self._adjoint.inspect(velocity, where, y)
        backward = self._options(turns, longest, self._span[:1])
        return self._adjoint.integrate(
            velocity, y, self._span, options=options, adjoint_options=backward, **self._settings
        )

    def _velocity(self, start: float, end: float, scale: Tensor) -> Velocity:
        # Staying strictly inside gives a jump at either end the value from our side.
        margin = min(4 * torch.finfo(self._flow.start.dtype).eps * end, (end - start) / 2)
        first, last = start + margin, end - margin
        stretch = (end - start) / scale
        if self.lost is not None:
            stretch = stretch.masked_fill(self.lost[:, None, None], 0)

        def velocity(s: Tensor, y: Tensor) -> Tensor:
            t = 0.0 if self._flow.constant else start + s.item() * (end - start)
            state = self._unpack(y)[0] * scale
            self._latest = state.detach()
            change, decay = self._flow.velocity(
                self._flow.coefficients(min(max(t, first), last)), state
            )
            return _pack(change * stretch, decay * (end - start))

        return velocity

    def _options(self, turns: float, longest: float, stop: Tensor) -> dict[str, Any]:
        """For a segment over which the fastest oscillation advances by about `turns`."""
        if not self._method.adaptive:
            steps = max(turns, 0.25) / self._resolution
            return {"step_size": 1 / math.ceil(max(steps, 1 / longest))}
        # Error control sees only the state, and a stationary one lets steps grow until the
        # derivatives are garbage. So when there are any, the dynamics limits the step more.
        steps = turns / (4 * self._resolution if self._differentiated else 2)
        # A hair more than an even share, so that rounding leaves no sliver for an extra step.
        longest = (1 + 1e-9) / math.ceil(max(steps, 1 / longest, 1) - 1e-9)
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
            state = torch.complex(*state.chunk(2))
        return state.view(like.shape), log_p


def _pack(state: Tensor, log_p: Tensor) -> Tensor:
    parts = (state.real, state.imag) if state.is_complex() else (state,)
    return torch.cat([*(part.flatten() for part in parts), log_p.expand(len(state))])
