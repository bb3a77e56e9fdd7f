"""Split the text of a table into rows of cells, and find what separates them."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from .atomic import PathLike
from .csv_writer import TEXT_MARK
from .numbers import marks_no_value, parse_number
from .text import error_at

SPACES = " "
# In order of preference, where several fit equally well.
DELIMITERS = (";", "\t", ",", SPACES, "|")
SAMPLED_LINES = 100
_SAMPLED_CHARACTERS = 1000

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_COMMENT = re.compile(r'\s*(?:"(?=# ))?(?:#+|%+|!|//|```)')
_COMMENT_AFTER_NUMBER = re.compile(r"^((?:[^\"#%]*[,;\t])?[\d\s.,eEdDij+-]*[\d.ij])\s+(?:#|% ).*")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +([\d.][\d.eE*^+-]*?)? ?(\*?[ijI]m?)\b")
_FORTRAN_COMPLEX = re.compile(r"\( *([^\s(),]*\.[^\s(),]*) *, *([^\s(),]*\.[^\s(),]*) *\)")
_NUMPY_PADDING = re.compile(r"(\.\d*) +(?=[+-]\d+\.\d* *j)|(\.\d*) +(?=j)")
_STARTS_LIKE_A_NUMBER = re.compile(r"[(\[{=$'−+-]*\.?\d|[OolI][.,]\d")
_PHRASE = re.compile(r"[\w/-]+ +[^\W\d]{2}")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """Each line with its number. A printed array, in brackets, gives one line for each row."""
    lines = list(enumerate(_LINE.findall(text), start=1))
    body = "".join("\n" if is_comment(line) else line.rstrip("\r\n") + "\n" for _, line in lines)
    printed = re.fullmatch(
        r"\s*(?:\w+\s*=\s*)?(?:array\(|tensor\()?([\[{].*[\]}])\)?[;\s]*", body, re.S
    )
    if not printed or not re.match(r"[\[{\s]+[^\[\]{}]*\d|[\[{\s]+-?I", printed[1]):
        return lines
    rows = []
    is_nested = re.match(r".\s*[\[{]", printed[1])
    is_matlab = not is_nested and ("=" in body or ";" in printed[1])
    # NumPy and Mathematica wrap long rows, but in MATLAB a new line starts a new row.
    for row in re.finditer(r"[^\[\]{};\n]+" if is_matlab else r"[^\[\]{};]+", printed[1]):
        if content := row[0].strip(", \t\n"):
            line = 1 + body.count("\n", 0, printed.start(1) + row.start() + row[0].index(content))
            content = _NUMPY_PADDING.sub(r"\1\2", " ".join(content.split()))
            rows.append((line, re.sub(r", ?", ", ", content)))
    return rows


def is_comment(line: str) -> bool:
    first_cell = re.split(r"[,;\s]", line.strip(), maxsplit=1)[0]
    return bool(_COMMENT.match(line)) and not marks_no_value(first_cell)


def is_data(cell: str) -> bool:
    """Whether a cell is a number, or was meant to be one, and so is not a title or a name."""
    if cell in ("i", "j", "J", "Im", "im"):  # far likelier to head a column than to be √−1
        return False
    if cell.startswith(TEXT_MARK):
        return parse_number(cell[1:]) is not None
    if marks_no_value(cell) or parse_number(cell) is not None:
        return True
    return bool(_STARTS_LIKE_A_NUMBER.match(cell)) and not _PHRASE.match(cell)


def split_rows(path: PathLike, lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    """The rows that are not empty. A comment is split too, as it may name the columns."""
    remaining = iter(lines)
    for number, line in remaining:
        if is_comment(line):
            yield Row(number, split_line(line, delimiter), is_comment=True)
            continue
        try:
            cells = _split(line, delimiter, following=(text for _, text in remaining))
        except csv.Error:
            cause = "a quoted cell does not end properly. Close it, and double any quote inside."
            raise error_at(path, number, cause) from None
        if any(cells):
            yield Row(number, cells)


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line taken alone, without its comment sign."""
    sign = _COMMENT.match(line) if is_comment(line) else None
    try:
        return _split(line[sign.end() :] if sign else line, delimiter, following=())
    except csv.Error:
        return [line.strip()]


def best_delimiter(lines: Sequence[tuple[int, str]], candidates: Sequence[str]) -> str:
    """The delimiter that gives the most numbers, and the fewest broken ones."""
    sample = [
        line[:_SAMPLED_CHARACTERS] for _, line in lines[-SAMPLED_LINES:] if not is_comment(line)
    ]

    def score(delimiter: str) -> int:
        rows = [split_line(line, delimiter) for line in sample]
        # Ignore titles: "Run 5 of 7" would count in favour of splitting at spaces.
        data = [row for row in rows if row and is_data(row[0])] or rows
        cells = [cell for row in data for cell in row]
        return sum(1 if parse_number(cell) is not None else -is_data(cell) for cell in cells)

    return max(candidates, key=score)


def _split(line: str, delimiter: str, following: Iterable[str]) -> list[str]:
    if '"' not in line:
        if "#" in line or "%" in line:
            line = _COMMENT_AFTER_NUMBER.sub(r"\1", line)
        line = _FORTRAN_COMPLEX.sub(lambda pair: f"{pair[1]}+{pair[2].lstrip('+')}j", line)
        if delimiter == SPACES:
            return _SPACED_COMPLEX.sub(r"\1\2\3", line).split()
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter == SPACES:
        line = line.replace("\t", " ").strip()
    elif line.count('"') % 2 == 0:
        line = _trim_after_quotes(line, delimiter)
    dialect = csv.reader(
        chain([line], following), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    return [cell if cell.startswith(TEXT_MARK) else cell.strip() for cell in next(dialect)]


def _trim_after_quotes(line: str, delimiter: str) -> str:
    """Drop the padding between a closing quote and the delimiter, which ``csv`` rejects."""
    pieces = line.split('"')
    pieces[2::2] = [re.sub(rf"^ +(?=[{delimiter}\r\n]|$)", "", piece) for piece in pieces[2::2]]
    return '"'.join(pieces)
