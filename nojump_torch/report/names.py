"""Users' names as safe TensorBoard tags, folder names and Markdown."""

import re
from collections.abc import Iterable, Sequence

from ..plotting.labels import LONGEST_LABEL, one_line

_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def tags(names: Sequence[str]) -> list[str]:
    """Distinct TensorBoard tags. A slash would start a group, so a look-alike replaces it."""
    return _distinct(one_line(name).replace("/", "∕") or "_" for name in names)


def file_names(names: Sequence[str]) -> list[str]:
    """Distinct names of files or folders that stay inside their parent on every system."""
    safe = (re.sub(r"[^\w =+,.()-]", "_", name)[:LONGEST_LABEL].strip(" .") for name in names)
    return _distinct(
        f"_{name}" if not name or _WINDOWS_DEVICES.fullmatch(name.split(".")[0]) else name
        for name in safe
    )


def fenced(text: str) -> str:
    """Markdown that shows ``text`` literally."""
    longest = max(map(len, re.findall("`+", text)), default=0)
    fence = "`" * max(3, longest + 1)
    return f"{fence}\n{text}\n{fence}"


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
