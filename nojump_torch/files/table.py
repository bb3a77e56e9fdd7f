"""The one reader of tables: profiles, matrices, measured curves and click records."""

import cmath
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.errors import InputError
from .atomic import PathLike
from .csv_writer import TEXT_MARK
from .numbers import marks_no_value, parse_number
from .rows import (
    DELIMITERS,
    SAMPLED_LINES,
    SPACES,
    Row,
    best_delimiter,
    is_comment,
    is_data,
    numbered_lines,
    split_line,
    split_rows,
)
from .text import UNKNOWN_CODE_PAGE, error_at, is_undecoded, read_text, suggestion

# One name, or several that mean the same.
Name = str | tuple[str, ...]
Column = Name | int

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_MARK_IN_NUMBER = re.compile(r"(?<=\d)[.,]|\.(?=\d)")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COMMON_FACTOR = re.compile(r"\s*1\.0e[+-]\d+\s*\*\s*")


@dataclass(frozen=True)
class Table:
    """Rows of equal width. A column is chosen by position, by name or by a tuple of synonyms.

    Names match whatever their letter case, spaces, underscores, hyphens or trailing unit.
    """

    path: PathLike
    delimiter: str
    header: Row | None
    rows: list[Row]
    comments: list[Row]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return len((self.header or self.rows[0]).cells)

    @property
    def names(self) -> list[str]:
        """The header's cells as written; none without a header."""
        return [name.removeprefix(TEXT_MARK) for name in self.header.cells] if self.header else []

    def error(self, row: int | None, cause: str) -> InputError:
        """An error to raise about row number ``row`` (from 0), or about the header for None."""
        source = self.header if row is None else self.rows[row]
        return error_at(self.path, source.line if source else None, cause)

    def require(self, valid: np.ndarray, cause: str) -> None:
        """Raise the error about the first row that is not ``valid``."""
        if not valid.all():
            raise self.error(int(valid.argmin()), cause)

    def find(self, name: Name) -> int | None:
        """The position of a named column, or None if there is none."""
        found = _positions(self.names, name)
        if len(found) > 1:
            both = " and ".join(repr(self.names[at]) for at in found)
            raise self.error(None, f"the columns {both} mean the same. Rename or remove one.")
        return found[0] if found else None

    def cells(self, column: Column) -> list[float | complex | str | None]:
        """Each cell as a number, as text, or as None where it is empty."""
        at = self._text_position(column)
        return [self._value(row, at) for row in range(len(self))]

    def texts(self, column: Column) -> list[str]:
        """Each cell as text; an empty one is ``""``."""
        at = self._text_position(column)
        return [self._text(row, at) for row in range(len(self))]

    def numbers(
        self, column: Column, *, empty: float | None = None, allow_complex: bool = False
    ) -> np.ndarray:
        """A column of finite numbers, shape ``(rows,)``.

        A cell without a value (empty, NaN, NA) is an error unless ``empty`` stands in for it.
        """
        at = self._position(column)
        if self.names and "%" in self.names[at]:
            raise self.error(None, f"{self.names[at]!r} is in percent. Give plain fractions.")
        values = [self._number(row, at, empty, allow_complex) for row in range(len(self))]
        return np.array(values, dtype=complex if any(value.imag for value in values) else float)

    def _position(self, column: Column) -> int:
        at = column if isinstance(column, int) else self.find(column)
        if at is None:
            name = column[0] if isinstance(column, tuple) else str(column)
            raise self.error(None, f"no column is named {name!r}. {suggestion(name, self.names)}")
        return at

    def _text(self, row: int, at: int) -> str:
        cell = self.rows[row].cells[at]
        if is_undecoded(cell):
            raise self.error(row, f"the text '{cell}' {UNKNOWN_CODE_PAGE}.")
        return cell.removeprefix(TEXT_MARK)

    def _value(self, row: int, at: int) -> float | complex | str | None:
        cell = self.rows[row].cells[at]
        if not cell:
            return None
        value = parse_number(cell)
        if value is None:
            return self._text(row, at)
        if not cell.startswith("(") or cell.count(".") < 2:
            self._check_decimal_mark(row, cell)
        return value

    def _number(self, row: int, at: int, empty: float | None, allow_complex: bool) -> complex:
        value, cell = self._value(row, at), self.rows[row].cells[at]
        if value is None or value != value or (isinstance(value, str) and marks_no_value(cell)):
            if empty is not None:
                return empty
            cause = f"has no value ({cell!r})" if cell else "is empty"
        elif isinstance(value, str):
            cause = f"holds {cell!r}, which is not a number"
        elif not cmath.isfinite(value):
            cause = f"holds {cell!r}, which is not finite"
        elif value.imag and not allow_complex:
            cause = f"holds {cell!r}, which is not real"
        else:
            return value if value.imag else value.real
        label = repr(self.names[at]) if self.names and self.names[at] else at + 1
        raise self.error(row, f"column {label} {cause}. Write a number such as 0.25 or 1e-3.")

    @cached_property
    def _decimal_mark(self) -> str:
        """The mark of the first number that cannot be read as thousands, else the usual one."""
        for cell in (cell for row in self.rows for cell in row.cells):
            mark = _MARK_IN_NUMBER.search(cell)
            if mark and not _MAY_BE_THOUSANDS.fullmatch(cell) and parse_number(cell) is not None:
                return mark[0]
        has_semicolons = self.delimiter == ";" and self.width > 1
        return "," if has_semicolons else "."

    def _check_decimal_mark(self, row: int, cell: str) -> None:
        if _MAY_BE_THOUSANDS.fullmatch(cell) and self._decimal_mark not in cell:
            whole, decimal = re.sub("[.,]", "", cell), cell.replace(",", ".")
            raise self.error(
                row,
                f"{cell!r} could mean {whole} or {decimal}. Write {whole} or {decimal}0, and "
                "use no thousands separator.",
            )

    def _text_position(self, column: Column) -> int:
        """A text column's position. Refuses a comment that may be a row starting with, say, #7."""
        at = self._position(column)
        for comment in self.comments if at == 0 else ():
            if len(comment.cells) == self.width > 1 and any(map(is_data, comment.cells[1:])):
                cause = "this could be a comment or a row. Remove it, or quote its first cell."
                raise error_at(self.path, comment.line, cause)
        return at


def read_table(path: PathLike, *, required: Sequence[Name] = ()) -> Table:
    """Read a table in any common encoding, delimiter and spelling of numbers.

    The header is the row that has all the ``required`` columns; such a table may hold text, and
    may have no rows. Without any, the table starts at its first row of numbers, and its header
    is the row of as many names above that, if there is one.
    """
    lines = numbered_lines(read_text(path))
    candidates: Sequence[str] = DELIMITERS
    if lines and (declared := re.fullmatch(r'"?sep=([;,|\t])"?\s*', lines[0][1], re.IGNORECASE)):
        candidates, lines = [declared[1]], lines[1:]
    for number, line in lines[:SAMPLED_LINES]:
        if _COMMON_FACTOR.fullmatch(line):
            cause = "MATLAB rounded these numbers for display. Save them with writematrix."
            raise error_at(path, number, cause)

    header: Row | None
    if required:
        delimiter, header, rows = _find_header(path, lines, candidates, required)
    else:
        delimiter = best_delimiter(lines, candidates)
        header, rows = _find_numbers(path, list(split_rows(path, lines, delimiter)))
    comments = [row for row in rows if row.is_comment]
    rows = [row for row in rows if not row.is_comment]
    return _rectangular(Table(path, delimiter, header, rows, comments))


def _key(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.removeprefix(TEXT_MARK)).casefold()


def _positions(names: Sequence[str], name: Name) -> list[int]:
    """The columns that match most closely: exactly, else loosely, else without their unit."""
    synonyms = (name,) if isinstance(name, str) else name
    keys = set(map(_key, synonyms))
    return (
        [at for at, cell in enumerate(names) if isinstance(name, str) and cell == name]
        or [at for at, cell in enumerate(names) if _key(cell) in keys]
        or [at for at, cell in enumerate(names) if _key(_UNIT.sub("", cell)) in keys]
    )


def _find_header(
    path: PathLike,
    lines: list[tuple[int, str]],
    delimiters: Sequence[str],
    required: Sequence[Name],
) -> tuple[str, Row, list[Row]]:
    # A title or comment can mention the names too. Spaces split any sentence, so they are the
    # last resort; among equals, the header is the first row, or else the last comment.
    found = {}
    for at, (_, line) in enumerate(lines[:SAMPLED_LINES]):
        for delimiter in delimiters:
            cells = split_line(line, delimiter)
            if all(_positions(cells, name) for name in required):
                body = lines[at + 1 : at + 1 + SAMPLED_LINES]
                first = next(
                    (text for _, text in body if text.strip() and not is_comment(text)), ""
                )
                fits = not first or any(map(is_data, split_line(first, delimiter)))
                rank = (delimiter != SPACES and len(cells) > 1, not is_comment(line), fits)
                found[at, delimiter] = (*rank, at if is_comment(line) else -at)
    if not found:
        wanted = ", ".join(name if isinstance(name, str) else name[0] for name in required)
        first_line = next((number for number, line in lines if not is_comment(line)), None)
        raise error_at(path, first_line, f"no header row names the columns {wanted}. Add one.")
    at, delimiter = max(found, key=found.__getitem__)
    header, *rows = split_rows(path, lines[at:], delimiter)
    return delimiter, header, rows


def _find_numbers(path: PathLike, rows: list[Row]) -> tuple[Row | None, list[Row]]:
    def starts_data(row: Row) -> bool:
        first = next((cell for cell in row.cells if cell), "")
        return not row.is_comment and is_data(first)

    start = next((at for at, row in enumerate(rows) if starts_data(row)), None)
    if start is None:
        raise error_at(path, None, "no row starts with a number. Remove any row labels.")
    width = len(rows[start].cells)
    above = [row for row in rows[:start] if len(row.cells) == width and not row.is_comment]
    header = above[-1] if above else None
    if header and any(is_data(cell) or re.search(r"\d[.,]\d", cell) for cell in header.cells):
        cause = "this row mixes text and numbers. Mend it, or start it with # if it is a title."
        raise error_at(path, header.line, cause)
    if not header and start and rows[start - 1].is_comment and len(rows[start - 1].cells) == width:
        header = None if any(map(is_data, rows[start - 1].cells)) else rows[start - 1]
    return header, rows[start:]


def _rectangular(table: Table) -> Table:
    """The table with rows of equal width, and without empty columns at its sides."""
    everything = [table.header, *table.rows] if table.header else table.rows
    widest = table.header or max(table.rows, key=lambda row: len(row.cells))
    width = len(widest.cells)
    for row in table.rows:
        # Trailing empty cells are often left out, but spaces do not show which one is missing.
        is_short = len(row.cells) < width and table.delimiter == SPACES
        if is_short or any(row.cells[width:]):
            raise error_at(
                table.path,
                row.line,
                f"this row has {len(row.cells)} cells, but line {widest.line} has "
                f"{width}. Make the rows equally long; with decimal commas, separate the cells "
                "by semicolons.",
            )
        row.cells[:] = (row.cells + [""] * width)[:width]
    used = [at for at in range(width) if any(row.cells[at] for row in everything)]
    for row in everything:
        row.cells[:] = row.cells[used[0] : used[-1] + 1]
    return table
