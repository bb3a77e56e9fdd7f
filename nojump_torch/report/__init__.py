"""TensorBoard logs and CSV tables."""

from .logger import TensorBoardLogger

__all__ = ["TensorBoardLogger"]
