"""Trainable parameters and fitting."""

from .curves import MeasuredCurves
from .fitting import fit
from .result import FitResult
from .trainable import TrainableEfficiency, TrainableRate

__all__ = ["FitResult", "MeasuredCurves", "TrainableEfficiency", "TrainableRate", "fit"]
