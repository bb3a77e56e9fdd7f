"""The outcome of an evolution."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The evolution conditioned on no click. Batch axes lead, then comes time.

    Attributes:
        times: Shape (T,).
        log_p_no: ln P_no, of shape (..., T). It stays finite where `p_no` underflows.
        channel_rates: Each channel's click rate, given no click so far, of shape (..., T, K).
        occupations: <c†_j c_j> in the conditional state, of shape (..., T, L).
        states: The conditional states, with batch axes (..., T), if `save_states` was set.
        channels: The K labels.
        method: The solver that ran.
    """

    times: Tensor
    log_p_no: Tensor
    channel_rates: Tensor
    occupations: Tensor
    states: Any
    channels: list[str]
    method: str

    @property
    def p_no(self) -> Tensor:
        """The probability of no click up to each time, of shape (..., T)."""
        return self.log_p_no.exp()

    @property
    def click_rate(self) -> Tensor:
        """β = −d ln P_no/dt, of shape (..., T)."""
        return self.channel_rates.sum(-1)

    @property
    def wtd(self) -> Tensor:
        """The density of a first click at each time in each channel, of shape (..., T, K)."""
        return self.p_no[..., None] * self.channel_rates

    def __repr__(self) -> str:
        final = self.log_p_no[..., -1].detach()
        lowest, highest = (f"{bound.item():.6g}" for bound in final.aminmax())
        batch = f"batch {tuple(final.shape)}, " if final.ndim else ""
        return (
            f"Result({batch}{len(self.times)} times to t = {self.times[-1].item():.6g}, "
            f"{len(self.channels)} channels, method {self.method!r}, "
            f"final ln P_no {lowest if lowest == highest else f'{lowest} to {highest}'})"
        )
