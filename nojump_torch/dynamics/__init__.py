"""Evolution in time and its result."""

from .evolve import solve
from .result import Result

__all__ = ["Result", "solve"]
