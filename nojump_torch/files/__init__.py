"""Reading people's tables and writing our own files safely."""

__all__: list[str] = []
