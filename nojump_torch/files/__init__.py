"""Reading people's tables and writing our own files safely."""

from .arrays import read_matrix, read_profile

__all__ = ["read_matrix", "read_profile"]
