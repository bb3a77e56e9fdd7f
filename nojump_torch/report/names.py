"""Keep users' names as plain text in plots, tags, folders and Markdown."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_LONGEST = 60
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def plot_text(name: str) -> str:
    """A label that matplotlib draws as it stands: not as mathtext, and not hidden for a ``_``."""
    text = _one_line(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def tags(names: Sequence[str]) -> list[str]:
    """Distinct TensorBoard tags. A slash would start a group, so a look-alike replaces it."""
    return _distinct(_one_line(name).replace("/", "∕") or "_" for name in names)


def file_names(names: Sequence[str]) -> list[str]:
    """Distinct names of files or folders that stay inside their parent on every system."""
    safe = (re.sub(r"[^\w =+,.()-]", "_", name)[:_LONGEST].strip(" .") for name in names)
    return _distinct(
        f"_{name}" if not name or _WINDOWS_DEVICES.fullmatch(name.split(".")[0]) else name
        for name in safe
    )


def fenced(text: str) -> str:
    """Markdown that shows ``text`` literally."""
    longest = max(map(len, re.findall("`+", text)), default=0)
    fence = "`" * max(3, longest + 1)
    return f"{fence}\n{text}\n{fence}"


def _one_line(name: str) -> str:
    text = "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in name)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 16]}…{text[-15:]}"


def _distinct(names: Iterable[str]) -> list[str]:
    # Letter case is ignored, as some file systems do.
    chosen: dict[str, str] = {}
    for name in names:
        candidate, copy = name, 1
        while candidate.casefold() in chosen:
            copy += 1
            candidate = f"{name} ({copy})"
        chosen[candidate.casefold()] = candidate
    return list(chosen.values())
