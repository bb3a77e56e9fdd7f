"""Any few-level system, as dense matrices."""

from .model import LindbladModel

__all__ = ["LindbladModel"]
