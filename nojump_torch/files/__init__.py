"""Reading tables from any program, and writing files atomically."""

from .arrays import read_matrix, read_profile

__all__ = ["read_matrix", "read_profile"]
