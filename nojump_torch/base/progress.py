"""Progress bars that appear only on long work."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def with_progress(items: Iterable[Item], label: str, show: bool | None) -> Iterable[Item]:
    """Iterate with a bar: always (True), never (False), or after 2 s on a terminal (None)."""
    if show is False:
        return items
    if show:
        return tqdm(items, desc=label)
    return tqdm(items, desc=label, delay=2, disable=None, leave=False)
