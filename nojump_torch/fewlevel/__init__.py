"""Any few-level system, as dense matrices."""

__all__: list[str] = []
