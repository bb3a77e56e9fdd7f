"""TensorBoard, plots and tables."""

__all__: list[str] = []
