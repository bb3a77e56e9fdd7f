"""Turn a file's bytes into text, and say where in it something is wrong."""

import codecs
import difflib
import re
from collections.abc import Iterable
from pathlib import Path

from ..base.errors import InputError
from .atomic import PathLike

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
UNKNOWN_CODE_PAGE = "is in a legacy code page, and the file does not say which. Save it as UTF-8"


def error_at(path: PathLike, line: int | None, cause: str) -> InputError:
    """An error that gives the file, the line (from 1) where there is one, and the cause."""
    place = f"{path}" if line is None else f"{path}, line {line}"
    return InputError(_UNDECODED.sub("?", f"{place}: {cause}"))


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to ``name``, or else lists them."""
    by_lower = {option.lower(): option for option in known}
    if close := difflib.get_close_matches(name.lower(), by_lower, n=1):
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from {', '.join(by_lower.values())}."


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def read_text(path: PathLike) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a legacy code page.

    Code pages agree on ASCII and nothing tells them apart, so their other bytes stay
    undecoded. That is harmless in a comment or a title. Text that is going to be used must be
    tested with ``is_undecoded``.
    """
    data = read_bytes(path)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        cause = f"this {encoding} text is damaged at byte {error.start}. Save it again."
        raise error_at(path, None, cause) from None
    if "\0" in text:
        raise error_at(path, None, "this is not a text file. Export it as text, such as CSV.")
    # Old DOS programs end a file with Ctrl-Z, and joined files keep their byte-order marks.
    return re.sub("(?m)^\ufeff+", "", text).removesuffix("\x1a")


def is_undecoded(text: str) -> bool:
    return bool(_UNDECODED.search(text))


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
