"""The nojump command and the model file."""

from .model_file import ModelFile, load_model_file

__all__ = ["ModelFile", "load_model_file"]
