"""The Riccati equation and its solvers: tensors only, no physics."""

__all__: list[str] = []
