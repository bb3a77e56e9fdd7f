"""Long-time limits."""

from .decay import decay_rate
from .first_click import FirstClick, first_click
from .stationary import no_jump_steady_state, steady_state

__all__ = ["FirstClick", "decay_rate", "first_click", "no_jump_steady_state", "steady_state"]
