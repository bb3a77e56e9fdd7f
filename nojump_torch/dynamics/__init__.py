"""Evolution in time and its result."""

__all__: list[str] = []
