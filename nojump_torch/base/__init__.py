"""Input conversion, errors and progress bars, shared by every layer."""

from .errors import AccuracyWarning, InputError

__all__ = ["AccuracyWarning", "InputError"]
