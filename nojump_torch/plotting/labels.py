"""Users' names as short labels of plain text."""

import unicodedata

LONGEST_LABEL = 60


def plot_text(name: str) -> str:
    """A label that matplotlib draws as it stands: not as mathtext, and not hidden for a ``_``."""
    text = one_line(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def one_line(name: str) -> str:
    text = "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in name)
    return text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL - 16]}…{text[-15:]}"
