"""Delimited text as a header and rows of cells, and those cells as numbers."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..numerics import InputError
from .output import PathLike
from .text import read_text

_NUMBER = re.compile(r"[-+−]?([.,]?\d[\d.,'\u00a0\u202f]*([ed][-+−]?\d+)?|nan|inf(inity)?)", re.I)
# A spreadsheet's error values begin with # too, and must not vanish as comments.
_COMMENT = re.compile(r'"?(#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+[,;\t]\s*[-\d#])+|%|//)')
_REMARK = re.compile(r"(?<=\d)\s+#\s.*")
_UNIT = re.compile(r"[(\[].*[)\]]|[fpnuµμmk]?(s|T|V|A ?m?|m|T/c?m)|sec|a\.?u\.?|-|")
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"[^"]*$')
_TOTAL = re.compile(r'[\s"]*(total|sum|summe|mean|average)\b', re.I)
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "?"}
_SAMPLED_LINES = 200


@dataclass(frozen=True)
class Cells:
    """A table's text. `lines` gives each row's line in the file; `header` may hold blanks."""

    path: Path
    header: tuple[str, ...] | None
    columns: list[Sequence[str]]
    lines: Sequence[int]
    delimiter: str
    decimal: str | None

    def place(self, row: int, column: int) -> str:
        """Name a cell as an editor or a spreadsheet shows it."""
        name = f" ({self.header[column]!r})" if self.header and self.header[column] else ""
        return f"{self.path}, row {self.lines[row]}, column {column + 1}{name}"

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return the chosen columns as finite numbers, (column, row)."""
        texts = ["\n".join(self.columns[column]) for column in columns]
        decimal = self.decimal or self._decimal_mark("\n".join(texts))
        values = np.empty((len(columns), len(self.lines)))
        for out, column, text in zip(values, columns, texts, strict=True):
            cells = _plain_numbers(text, decimal).split("\n")
            try:
                out[:] = list(map(float, cells))
            except ValueError:
                out[:] = list(map(_float_or_nan, cells))
            if not np.isfinite(out).all():
                row = int(np.argmin(np.isfinite(out)))
                cell = self.columns[column][row]
                fault = f"holds {cell!r}, which is not a finite number" if cell else "is empty"
                raise InputError(
                    f"{self.place(row, column)} {fault}; put a number there, leave the column "
                    "out, or start the line with # if it is no data"
                )
        return values

    def _decimal_mark(self, text: str) -> str:
        """Tell the decimal mark from a number in which it cannot be grouping thousands."""
        if "," not in text and self.delimiter != ";":
            return "."
        counts = {}
        for mark in ".,":
            marked = re.findall(rf"(?m)^.*[{mark}].*$", text)
            grouped = re.compile(_grouped(mark))
            counts[mark] = sum(not grouped.fullmatch(cell) for cell in marked)
        if any(counts.values()):
            return max(counts, key=lambda mark: counts[mark])
        doubtful = re.search(r"(?m)^.*[.,].*$", text)
        if doubtful is None:
            return "."
        if self.delimiter == ";" and "." not in text:
            return ","
        if "," not in text and text.count(".") == text.count("\n") + 1:
            return "."
        raise _doubtful_mark(self.path, doubtful[0])


def _doubtful_mark(path: Path, example: str) -> InputError:
    return InputError(
        f"{path} does not show whether {example!r} has a decimal mark; write the numbers with "
        "decimal points and a header row, or pass decimal=',' or decimal='.'"
    )


def _grouped(mark: str) -> str:
    """The pattern of a number whose thousands are grouped by `mark`."""
    return rf"[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:(?![{mark}])[.,]\d*)?"


def _plain_numbers(text: str, decimal: str) -> str:
    """Respell numbers, one a line, for `float`; what is doubtful is left unreadable."""
    for mark in ("," if decimal == "." else ".", "'", " ", "\u00a0", "\u202f"):
        if mark in text:
            text = re.sub(rf"(?m)^{_grouped(mark)}$", lambda m, k=mark: m[0].replace(k, ""), text)  # type: ignore[misc]
    spelling = {"−": "-", "d": "e", "D": "e", "_": "?"}
    if decimal == ",":
        spelling |= {".": "?", ",": "."}
    return text.translate(str.maketrans(spelling))


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def is_number(cell: str) -> bool:
    """Tell whether a cell is written like a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def read_cells(path: PathLike, *, decimal: str | None = None, encoding: str | None = None) -> Cells:
    """Split a table of mostly numbers, leaving out titles, comments and blank rows."""
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {decimal!r}; pass '.' or ','")
    lines, comments = {}, {}
    for number, line in enumerate(read_text(path, encoding=encoding).split("\n"), 1):
        if comment := _COMMENT.match(line.lstrip()):
            comments[number] = line.lstrip()[comment.end() :].lstrip("# ")
        elif line.strip(' \t,;|"\u00a0') and not line.lower().startswith(("sep=", '"sep=')):
            lines[number] = _REMARK.sub("", line) if "#" in line else line
    if not lines:
        raise InputError(f"{path} holds no rows; give a table of numbers")
    for number, line in lines.items():
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            raise InputError(f"{path}, row {number} has a line break inside quotes; remove it")
    if _TOTAL.match(lines[max(lines)]):
        raise InputError(f"{path}, row {max(lines)} is a summary of the others; delete it")
    sample = list(lines.values())[len(lines) // 2 :][-_SAMPLED_LINES:]
    delimiter = _delimiter(sample, decimal)
    rows = {number: _split(line, delimiter) for number, line in lines.items()}
    body = [_split(line, delimiter) for line in sample]
    width = Counter(map(_filled_width, reversed(body))).most_common(1)[0][0]
    numeric = [
        column
        for column in range(width)
        if 2 * sum(is_number(row[column]) for row in body if column < len(row)) >= len(body)
    ]
    if not numeric:
        raise InputError(
            f"{path} has no column of numbers; separate the columns by commas, semicolons, tabs "
            "or spaces"
        )
    start, header = _find_header(path, rows, width, numeric, delimiter)
    rows = {number: row for number, row in rows.items() if number >= start}
    if header is None:
        # NumPy's savetxt writes the header as a comment.
        header = _names(comments.get(start - 1, ""), delimiter, width)
    one_or_two = all(re.fullmatch(r"-?\d+,\d+", line.strip()) for line in sample)
    if one_or_two and header is None and decimal is None:
        raise _doubtful_mark(path, sample[0].strip())
    return _rectangle(path, header, rows, width, delimiter, decimal)


def _delimiter(sample: list[str], decimal: str | None) -> str:
    """Return the separator that most lines hold; a space stands for any run of white space."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in sample]

    def usual(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in bare) > len(bare)

    spaced = all(is_number(word) and word[-1] != "," for line in bare for word in line.split())
    for delimiter in ";|":
        if usual(f"[{delimiter}]"):
            return delimiter
    if usual(r",\s") and not usual(r"\d\t"):
        return ","
    if spaced and usual(r"\d +[-+.\d]") and not usual(r" ,"):
        grouped = usual(r"\t") and all(re.search(r"\d \d{3}\b(?![.,]\d+ )", line) for line in bare)
        return "\t" if grouped else " "
    if usual(r"\t"):
        return "\t"
    if not usual(","):
        return " "
    words = usual(r"(^|\s)-?\d+,\d+\s+-?\d+,\d+(\s|$)")
    return " " if words or (decimal == "," and not any('"' in line for line in sample)) else ","


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        if delimiter == " ":
            return re.findall(r"[^ \t]+", line) if "\u00a0" in line else line.split()
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _filled_width(row: Sequence[str]) -> int:
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return width


def _names(line: str, delimiter: str, width: int) -> list[str] | None:
    """Return a line's `width` names, if it has that many; a unit in brackets joins its name."""
    names = _split(line, delimiter)
    if delimiter == " " and len(names) != width:
        names = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", line)
    fits = _filled_width(names) == width and not any(map(is_number, names))
    return names if fits else None


def _find_header(
    path: Path, rows: dict[int, list[str]], width: int, numeric: list[int], delimiter: str
) -> tuple[int, list[str] | None]:
    """Return the line on which the data start, and the header above it.

    A damaged first row counts as data, so that it is reported and not dropped as a title.
    """
    above: list[int] = []
    for start, row in rows.items():  # noqa: B007
        if len(row) >= width and all(is_number(row[column]) for column in numeric):
            break
        above.append(start)
    following = [row for number, row in rows.items() if start < number < start + _SAMPLED_LINES]
    if _numbered_columns(rows[start], following):
        return start + 1, rows[start]
    while above:
        row = rows[above[-1]]
        if _numbered_columns(row, following):
            return start, row
        known = [is_number(cell) or cell.lower() in _MISSING for cell in row]
        full = _filled_width(row) >= width and (delimiter != " " or len(row) == width)
        numbers = any(map(is_number, row))
        if len(above) > 1 and "-" in row and all(map(_UNIT.fullmatch, row)):
            break
        if not (all(known) or (numbers and (full or sum(known) > len(row) / 2 and known[0]))):
            break
        start = above.pop()
    if not above:
        return start, None
    row = rows[above[-1]]
    if len(above) > 1 and all(map(_UNIT.fullmatch, row)):
        names = rows[above[-2]]
        if _filled_width(names) == width:
            units = [unit.strip("()[]-") for unit in row] + [""] * len(names)
            return start, [f"{n} ({u})" if u else n for n, u in zip(names, units, strict=False)]
    count = _filled_width(row)
    if count == width or (count > width and delimiter != " " and len(rows[start]) >= count):
        return start, row
    if count == width - 1 and rows[start][0] in ("0", "1") and count > 1:
        return start, ["", *row]  # R gives its column of row numbers no name.
    if delimiter == " ":
        return start, _names(" ".join(row), delimiter, width)
    if count > 1:
        raise InputError(
            f"{path}, row {above[-1]} has {count} names and the rows below have {width} cells; "
            "name every column, use semicolons between numbers with decimal commas, or start a "
            "title with #"
        )
    return start, None


def _numbered_columns(row: list[str], following: list[list[str]]) -> bool:
    """Recognise a header of channel numbers, as pandas writes for unnamed columns."""
    row = row[: _filled_width(row)]
    labelled = bool(row) and not is_number(row[0])
    labels = row[labelled:]
    if not labels or not all(label.isdecimal() for label in labels):
        return False
    if labelled and re.match(r"time|t$|index|sample", row[0], re.I):
        return True
    counted = [[str(first + step) for step in range(len(labels))] for first in (0, 1)]
    fractions = [not cell.lstrip("-").isdecimal() for other in following for cell in other[1:]]
    unlabelled = not (labelled and row[0])
    return unlabelled and labels in counted and sum(fractions) > len(fractions) / 2


def _rectangle(
    path: Path,
    header: list[str] | None,
    rows: dict[int, list[str]],
    width: int,
    delimiter: str,
    decimal: str | None,
) -> Cells:
    """Check that the rows are equally long, and turn them into columns."""
    if header:
        width = max(width, _filled_width(header))
    elif delimiter != " ":
        width = max(width, min(max(map(_filled_width, rows.values())), *map(len, rows.values())))
    for number, row in rows.items():
        if len(row) != width:
            if _filled_width(row) > width or (len(row) < width and delimiter == " "):
                raise InputError(
                    f"{path}, row {number} has {_filled_width(row)} cells and the table has "
                    f"{width} columns; mend the row, or start it with # if it is no data"
                )
            rows[number] = (row + [""] * width)[:width]
    if not rows:
        raise InputError(f"{path} holds a header and no rows; give a table of numbers")
    names = None if header is None else tuple((header + [""] * width)[:width])
    columns: list[Sequence[str]] = list(zip(*rows.values(), strict=True))
    return Cells(path, names, columns, list(rows), delimiter, decimal)
