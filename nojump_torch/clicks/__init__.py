"""Detector clicks: records, sampling and likelihood."""

__all__: list[str] = []
