"""One call of torchdiffeq, over a segment of time on which the coefficients are smooth.

Left to itself, torchdiffeq steps past the last time, interpolates its outputs, lets one hard batch
member hide in the norm, fails on complex states, and stops the whole batch if one member diverges.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...base.errors import InputError
from ...base.tensors import largest_entry
from .adjoint import Adjoint, RightHandSide


class Scheme(NamedTuple):
    order: int
    adaptive: bool


SCHEMES = {
    "dopri8": Scheme(8, True),
    "dopri5": Scheme(5, True),
    "bosh3": Scheme(3, True),
    "fehlberg2": Scheme(2, True),
    "adaptive_heun": Scheme(2, True),
    "rk4": Scheme(4, False),
    "implicit_adams": Scheme(4, False),
    "heun3": Scheme(3, False),
    "midpoint": Scheme(2, False),
    "heun2": Scheme(2, False),
    "euler": Scheme(1, False),
}
_MAX_STEPS = 10**6
_DIVERGED, _OVERFLOWED = 1e4, 1e30


class _Trainable(Exception):
    """The right-hand side requires grad, at the point s in `args`."""


def _max_norm(parts: Tensor | tuple[Tensor, ...]) -> Tensor:
    """Holds every member to the tolerance; the default RMS norm lets one hide in a batch."""
    parts = parts if isinstance(parts, tuple) else (parts,)
    return torch.stack([part.detach().abs().max() for part in parts]).max()


class SegmentIntegrator:
    """Advances a state segment by segment, as a real vector over s from 0 to 1.

    Args:
        derivative: Gives the time derivatives of the state and of ln P, from t and the state.
        initial: The state before the first segment.

    Attributes:
        diverged: Which members have diverged, if any has. Their states mean nothing from then on.
    """

    def __init__(
        self,
        derivative: Callable[[float, Tensor], tuple[Tensor, Tensor]],
        initial: Tensor,
        constant: bool,
        *,
        method: str,
        rtol: float,
        atol: float,
        adjoint: bool,
    ) -> None:
        self._derivative, self._initial, self._constant = derivative, initial, constant
        self._scheme = SCHEMES[method]
        self._settings = {"method": method, "rtol": rtol, "atol": atol}
        self._adjoint = Adjoint() if adjoint else None
        self._span = initial.real.new_tensor([0.0, 1.0], dtype=torch.float64)
        self._resolution = rtol ** (1 / max(self._scheme.order, 4))
        self._differentiated, self._latest = False, initial
        self.diverged: Tensor | None = None

    def advance(
        self, state: Tensor, start: float, end: float, norm: float, longest: float
    ) -> tuple[Tensor, Tensor]:
        """The state at `end`, and the change of ln P_no. No step is longer than `longest`."""
        norm_time, share = norm * (end - start), longest / (end - start)
        while True:
            # In units of its size, so that atol stays above the rounding of a hot boson state.
            scale = largest_entry(state).clamp_min(1)[:, None, None]
            y = _pack(state / scale, state.real.new_zeros(len(state)))
            try:
                y = self._integrate(self._right_hand_side(start, end, scale), y, norm_time, share)
            except AssertionError as error:
                if not str(error).startswith(("underflow in dt", "non-finite", "max_num_steps")):
                    raise
                state = self._drop_diverged(state, start, end)
            else:
                state, change = self._unpack(y)
                return state * scale, change

    def _drop_diverged(self, state: Tensor, start: float, end: float) -> Tensor:
        """Set aside the members that stopped the integration, so that the others can go on."""
        size = largest_entry(self._latest).nan_to_num(_OVERFLOWED).clamp_max(_OVERFLOWED)
        new = size > max(_DIVERGED, math.sqrt(size.max().item()))
        if self.diverged is not None:
            new = new & ~self.diverged
        if not new.any():
            raise InputError(
                f"The {self._settings['method']} solver cannot get from t = {start:.6g} to "
                f"{end:.6g}: a coefficient jumps or diverges there, or rtol is out of reach. "
                "List jumps in breakpoints, or raise rtol."
            ) from None
        self.diverged = new if self.diverged is None else new | self.diverged
        return self._initial.detach().where(self.diverged[:, None, None], state)

    def _integrate(self, rhs: RightHandSide, y: Tensor, norm_time: float, longest: float) -> Tensor:
        with torch.device("cpu"):  # torchdiffeq makes its tableaus on import
            from torchdiffeq import odeint

        def until_trainable(s: Tensor, y: Tensor) -> Tensor:
            if (change := rhs(s, y)).requires_grad:
                raise _Trainable(s)
            return change

        # Only calling a function of time tells whether it reads a tensor that requires grad.
        where = self._span[0]
        if not self._differentiated:
            options = self._options(norm_time, longest, self._span[1:])
            try:
                return odeint(until_trainable, y, self._span, options=options, **self._settings)[-1]
            except _Trainable as found:
                self._differentiated, where = True, found.args[0]

        options = self._options(norm_time, longest, self._span[1:])
        if not self._adjoint:
            return odeint(rhs, y, self._span, options=options, **self._settings)[-1]
        self._adjoint.inspect(rhs, where, y)
        backward = self._options(norm_time, longest, self._span[:1])
        return self._adjoint.integrate(
            rhs, y, self._span, options=options, adjoint_options=backward, **self._settings
        )

    def _right_hand_side(self, start: float, end: float, scale: Tensor) -> RightHandSide:
        # Staying strictly inside gives a jump at either end the value from our side.
        margin = min(4 * torch.finfo(self._initial.dtype).eps * end, (end - start) / 2)
        first, last = start + margin, end - margin
        factor = (end - start) / scale
        if self.diverged is not None:
            factor = factor.masked_fill(self.diverged[:, None, None], 0)

        def rhs(s: Tensor, y: Tensor) -> Tensor:
            t = 0.0 if self._constant else start + s.item() * (end - start)
            state = self._unpack(y)[0] * scale
            self._latest = state.detach()
            change, decay = self._derivative(min(max(t, first), last), state)
            return _pack(change * factor, decay * (end - start))

        return rhs

    def _options(self, norm_time: float, longest: float, stop: Tensor) -> dict[str, Any]:
        """For a segment over which the fastest oscillation advances by about `norm_time`."""
        if not self._scheme.adaptive:
            steps = max(norm_time, 0.25) / self._resolution
            return {"step_size": 1 / math.ceil(max(steps, 1 / longest))}
        # Error control sees only the state, and a stationary one lets steps grow until the
        # derivatives are garbage. So when there are any, the dynamics limits the step more.
        steps = norm_time / (4 * self._resolution if self._differentiated else 2)
        # Slightly more than an even share, so that rounding cannot add a tiny last step.
        longest = (1 + 1e-9) / math.ceil(max(steps, 1 / longest, 1) - 1e-9)
        return {
            "norm": _max_norm,
            "first_step": longest,
            "max_step": longest,
            "step_t": stop,
            "max_num_steps": _MAX_STEPS + math.ceil(1 / longest),
        }

    def _unpack(self, y: Tensor) -> tuple[Tensor, Tensor]:
        like = self._initial
        state, log_p = y[: -len(like)], y[-len(like) :]
        if like.is_complex():
            state = torch.complex(*state.chunk(2))
        return state.view(like.shape), log_p


def _pack(state: Tensor, log_p: Tensor) -> Tensor:
    parts = (state.real, state.imag) if state.is_complex() else (state,)
    return torch.cat([*(part.flatten() for part in parts), log_p.expand(len(state))])
