"""Delimited text as a header and rows of cells, and those cells as numbers."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import numpy as np

from ...numerics import InputError
from .text import PathLike, read_lines

MISSING = ("", "na", "n/a", "nan")
_NUMBER = re.compile(r"[-+−]?([.,]?\d[\d.,' \u00a0\u202f]*([ed][-+−]?\d+)?|nan|inf)", re.I)
# A spreadsheet's error values begin with # too, and must not vanish as comments.
_COMMENT = re.compile(r'\s*"?(#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+[,;\t])|%|//|sep=)[# ]*')
_DAMAGED = re.compile(rf"{_NUMBER.pattern}|\W?\d+[.,]\d+\W?|#.*|n/?a", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|[fpnuµμmk]?(s|T|V|A ?m?|m|T/c?m)|sec|a\.?u\.?|-|")
_TOTAL = re.compile(r"(total|sum|summe|mean|average)\b", re.I)
_BLANK = ' \t,;|"\u00a0'
Rows = dict[int, list[str]]  # by their lines in the file


class Cells(NamedTuple):
    """A table's text. `lines` gives each row's line in the file; `header` may hold blanks."""

    path: Path
    header: list[str] | None
    columns: list[Sequence[str]]
    lines: list[int]
    decimal: str | None

    @property
    def named(self) -> dict[str, Sequence[str]]:
        """The columns by their headings. Of two with one heading, the first counts."""
        header = self.header or []
        return {name: self.columns[header.index(name)] for name in header}

    def place(self, row: int, column: int) -> str:
        """Name a cell as an editor or a spreadsheet shows it."""
        name = f" ({self.header[column]!r})" if self.header and self.header[column] else ""
        return f"{self.path}, row {self.lines[row]}, column {column + 1}{name}"

    def numbers(self, columns: Sequence[int] | None = None, *, gaps: bool = False) -> np.ndarray:
        """Return some or all columns as (column, row). With `gaps`, a missing value is NaN."""
        columns = range(len(self.columns)) if columns is None else columns
        texts = ["\n".join(self.columns[column]) for column in columns]
        decimal = self.decimal or self._decimal_mark("\n".join(texts))
        values = np.array([[*map(_number, _respelled(text, decimal))] for text in texts])
        for which, row in np.argwhere(~np.isfinite(values)):
            cell = self.columns[columns[which]][row]
            if not gaps or cell.lower() not in MISSING:
                fault = f"holds {cell!r}, which is not a finite number" if cell else "is empty"
                raise InputError(
                    f"{self.place(row, columns[which])} {fault}; put a number there, leave the "
                    "column out, or start the line with # if it is no data"
                )
        return values

    def _decimal_mark(self, text: str) -> str:
        """Tell the decimal mark from the numbers in which it cannot be grouping thousands."""
        if "," not in text:
            return "."
        marked = {mark: re.findall(rf"(?m)^.*[{mark}].*$", text) for mark in ".,"}
        sure = {x: sum(not re.fullmatch(_grouped(x), cell) for cell in marked[x]) for x in ".,"}
        if not any(sure.values()):
            raise _doubtful_mark(self.path, marked[","][0])
        return "," if sure[","] > sure["."] else "."


def _doubtful_mark(path: Path, example: str) -> InputError:
    return InputError(
        f"{path} does not show whether {example!r} has a decimal mark; write the numbers with "
        "decimal points and a header row, or pass decimal=',' or decimal='.'"
    )


def _grouped(mark: str) -> str:
    """The pattern of a number whose thousands are grouped by `mark`."""
    return rf"[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:(?![{mark}])[.,]\d*)?"


def _respelled(text: str, decimal: str) -> list[str]:
    """Respell numbers, one a line, for `float`; what is doubtful is left unreadable."""
    marks = ("," if decimal == "." else ".") + "' \u00a0\u202f"
    if re.search(f"[{marks}]", text):
        text = re.sub(rf"(?m)^{_grouped(marks)}$", lambda x: re.sub(f"[{marks}]", "", x[0]), text)
    spelling = {"−": "-", "d": "e", "D": "e", "_": "?"}
    if decimal == ",":
        spelling |= {".": "?", ",": "."}
    return text.translate(str.maketrans(spelling)).split("\n")


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def is_number(cell: str) -> bool:
    """Tell whether a cell is written like a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def read_cells(
    path: PathLike, *, decimal: str | None = None, encoding: str | None = None, gaps: bool = False
) -> Cells:
    """Split a table of mostly numbers. Titles and comments are left out.

    So are empty rows. With `gaps`, those that have separators stay, as pandas writes NaN so; unless
    they come as a spreadsheet's spacers do, one or two at a time and seldom.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {decimal!r}; pass '.' or ','")
    path, lines = Path(path), read_lines(path, encoding)
    kept = _content(path, lines)
    delimiter = _delimiter(_sample([x for x in kept.values() if x.strip(_BLANK)]), decimal)
    split = {number: _cells(line, delimiter) for number, line in kept.items()}
    rows = {number: row for number, row in split.items() if any(row)}
    sample = _sample(list(rows.values()))
    width = mode(map(_width, reversed(sample)))
    shares = [np.mean([is_number("".join(row[k : k + 1])) for row in sample]) for k in range(width)]
    numeric = [column for column, share in enumerate(shares) if share >= 0.5]
    if not numeric:
        raise InputError(
            f"{path} has no column of numbers; separate the columns by commas, semicolons, tabs "
            "or spaces"
        )
    if _TOTAL.match(rows[max(rows)][0]):
        raise InputError(f"{path}, row {max(rows)} is a summary of the others; delete it")
    start, header = _find_header(rows, width, numeric, sample)
    if header is None and start > 1:  # NumPy's savetxt writes the header as a comment.
        names = _cells(_COMMENT.sub("", lines[start - 2], count=1), delimiter)
        header = names if _width(names) == width and not any(map(is_number, names)) else None
    one_or_two = all(re.fullmatch(r"-?\d+,\d+", line) for line in kept.values())
    if one_or_two and decimal is None:
        raise _doubtful_mark(path, kept[start])
    last = max(rows)
    body = {number: row for number, row in split.items() if start <= number <= last}
    for number in _spacers(body) if gaps else body.keys() - rows.keys():
        del body[number]
    return _rectangle(path, header, body, width, decimal)


def read_headed(path: Path, heading: str) -> Cells | None:
    """Return the table under the first row that holds `heading`, with headings in lower case."""
    lines = read_lines(path)
    pattern = re.compile(rf'(^|[\t,;| ])"?{heading}( \(s\))?"?\s*($|[\t,;|]| \w)', re.I)
    first = next((number for number, line in enumerate(lines) if pattern.search(line)), None)
    if first is None:
        return None
    lines[: first + 1] = [*[""] * first, lines[first].lstrip("#% ")]
    delimiter = next((mark for mark in "\t;,|" if mark in lines[first]), " ")
    split = {number: _cells(line, delimiter) for number, line in _content(path, lines).items()}
    rows = {n: [" ".join(cell.split()) for cell in row] for n, row in split.items() if any(row)}
    header = [
        re.sub("[ -]", "_", cell.lower().removesuffix(" (s)")) for cell in rows.pop(first + 1)
    ]
    if heading not in header:
        raise InputError(f"{path}, row {first + 1} has no column headed just {heading}; rename it")
    return _rectangle(path, header, rows, _width(header), None)


def _content(path: Path, lines: list[str]) -> dict[int, str]:
    """Return the lines that are neither blank nor comments, by their numbers."""
    kept = {n: x for n, x in enumerate(lines, 1) if x.strip(" ") and not _COMMENT.match(x)}
    if not any(line.strip(_BLANK) for line in kept.values()):
        raise InputError(f"{path} holds no rows; give a table")
    return kept


def _sample(rows: list) -> list:
    """Return some rows of the second half, which show the layout."""
    return rows[len(rows) // 2 :: len(rows) // 100 + 1]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """Padding, and the marks between the words of a label, must not count as separators."""
    import clevercsv  # Not at the top, since it takes 0.2 s and most recordings have no table.

    text = "\n".join(line.strip(" ") for line in lines)
    sample = re.sub(r"(?<=[^\W\d])[ ,;]+(?=[^\W\d])|(?<= ) +", "", text)
    decimal_commas = decimal == "," or re.search(r"\d,\d\S* [-+]?\d+,\d", sample)
    marks = ";\t| " if decimal_commas and '"' not in sample else ";\t| ,"
    dialect = clevercsv.Detector().detect(sample, delimiters=list(marks))
    return dialect.delimiter if dialect and dialect.delimiter else " "


def _spacers(rows: Rows) -> set[int]:
    """Return the empty rows that come one or two at a time, if those are few."""
    empty = {number for number, row in rows.items() if not any(row)}
    long = {n + step for n in empty if {n + 1, n + 2} <= empty for step in range(3)}
    return empty - long if len(empty - long) <= max(10, len(rows) / 100) else set()


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # A unit in brackets belongs to the name before it.
        return [x.strip('"') for x in re.findall(r'"[^"]*"|[^ \t]+(?: [(\[][^)\]]*[)\]])?', line)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _width(row: Sequence[str]) -> int:
    return max((number for number, cell in enumerate(row, 1) if cell), default=0)


def _find_header(
    rows: Rows, width: int, numeric: list[int], sample: list[list[str]]
) -> tuple[int, list[str] | None]:
    """Return the line on which the data start, and the header above it.

    A damaged first row counts as data, so that it is reported and not dropped as a title.
    """

    def share(row: list[str], pattern: re.Pattern) -> float:
        cells = [row[column] for column in numeric if column < len(row) and row[column]]
        return sum(bool(pattern.fullmatch(cell)) for cell in cells) / max(len(cells), 1)

    lines, table = list(rows), list(rows.values())
    whole = (k for k, row in enumerate(table) if share(row, _NUMBER) == 1 and len(row) >= width)
    first = next(whole, 0)
    while first and not _is_numbering(table[first], sample):
        if share(table[first - 1], _DAMAGED) < 0.5:
            break
        first -= 1
    if _is_numbering(table[first], sample):
        return lines[first] + 1, table[first]
    header = table[first - 1] if first else []
    under_names = first > 1 and _width(table[first - 2]) == width
    if under_names and all(map(_UNIT.fullmatch, header)):
        units = [unit.strip("()[]-") for unit in header] + [""] * width
        header = [f"{x} ({y})" if y else x for x, y in zip(table[first - 2], units, strict=False)]
    if _width(header) == width - 1 > 1 and table[first][0] in ("0", "1"):
        header = ["", *header]  # R gives its column of row numbers no name.
    return lines[first], header if _width(header) >= min(2, width) else None


def _is_numbering(row: list[str], sample: list[list[str]]) -> bool:
    """Recognise a header of channel numbers: beside a heading of time, or over fractions."""
    beside = re.match(r"time|t$|index|sample", row[0], re.I)
    first = 1 if beside or not row[0] else 0
    labels = row[first : _width(row)]
    if not labels or not all(map(str.isdecimal, labels)) or len(set(labels)) < len(labels):
        return False
    whole = [cell.lstrip("-").isdecimal() for other in sample for cell in other[1:]]
    return bool(beside) or sum(whole) < len(whole) / 2


def _rectangle(
    path: Path, header: list[str] | None, rows: Rows, width: int, decimal: str | None
) -> Cells:
    """Check that the rows are equally long, and turn them into columns."""
    width = width if header is None else _width(header)
    for number, row in rows.items():
        if len(row) != width:
            if any(row[width:]) or (len(row) < width and any(row)):
                raise InputError(
                    f"{path}, row {number} has {_width(row)} cells and the "
                    f"{'header' if header else 'table'} has {width}; name every column, mend the "
                    "row or start it with #, and put semicolons between numbers with decimal commas"
                )
            rows[number] = (row + [""] * width)[:width]
    columns: list[Sequence[str]] = list(zip(*rows.values(), strict=True)) or [()] * width
    return Cells(path, header and header[:width], columns, list(rows), decimal)
