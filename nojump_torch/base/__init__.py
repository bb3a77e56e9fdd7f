"""Input conversion, errors and progress bars, shared by every layer."""

from .errors import AccuracyWarning, InputError, NoSteadyStateError

__all__ = ["AccuracyWarning", "InputError", "NoSteadyStateError"]
