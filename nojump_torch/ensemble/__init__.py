"""Averages over disorder."""

from .ensemble import Ensemble
from .result import EnsembleResult

__all__ = ["Ensemble", "EnsembleResult"]
