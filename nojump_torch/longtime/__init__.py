"""Long-time limits."""

from .decay import decay_rate
from .stationary import no_jump_steady_state, steady_state
from .waiting import FirstClick, first_click

__all__ = ["FirstClick", "decay_rate", "first_click", "no_jump_steady_state", "steady_state"]
