"""TensorBoard, plots and tables."""

from .logger import TensorBoardLogger

__all__ = ["TensorBoardLogger"]
