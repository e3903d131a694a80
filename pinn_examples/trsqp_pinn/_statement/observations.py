"""Observations from a CSV file, as spreadsheets, loggers and NumPy save them.

The PDE says which columns there must be, and that settles the header's line and the delimiter.
"""

import codecs
import csv
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from trsqp_pinn._statement.shapes import Interval

SIGMA = "_sigma"  # after the name of a field: the column of its standard deviations
DELIMITERS = ",;\t| "
COMMENT = "#"
MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
MARGIN = 1e-3  # of an axis: rounding may put a point this far outside
UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")
NUMBERS = {
    point: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)"
        rf"([{point}]\d*)?|[{point}]\d+)(e[+-]?\d+)?"
    )
    for point, group in (".,", ",.")
}


class Row(NamedTuple):
    line: int
    cells: dict[str, str]  # by the name of an axis, a field or its standard deviation


class BadLine(Exception):
    """(line, what is wrong with it)"""


def read_observations(
    path: Path, domain: Mapping[str, Interval], fields: Sequence[str], columns: Mapping[str, str]
) -> dict[str, np.ndarray]:
    """Columns by name. A field that a row leaves empty is NaN there, and a row without any
    reading is dropped. `columns` has the file's titles for the names that they differ from."""
    lines = re.split(r"\r\n|\r|\n", _text(path))
    every = [*domain, *fields, *(field + SIGMA for field in fields)]
    names = {columns.get(name, name).strip(): name for name in every}  # by title
    if len(names) < len(every):
        raise ValueError(f"columns={dict(columns)} gives one title to two names")
    if (header := _header(lines, names, {*domain, *columns}, fields)) is None:
        needed, some = (", ".join(columns.get(k, k) for k in kind) for kind in (domain, fields))
        others = "".join(f", and {title}" for name, title in columns.items() if SIGMA in name)
        raise ValueError(
            f"{path} has no line that names the columns {needed} and "
            f"{'one of ' * (len(fields) > 1)}{some}{others}; add such a header, or give its "
            "titles as columns"
        )
    try:
        rows = list(_rows(lines, *header, names))
        if rows and _is_units(rows[0]):
            rows = [row for row in rows if row.cells != rows[0].cells]
        rows = [row for row in rows if _has_reading(row, fields)]
        point = _decimal_mark(rows)
        table = [_numbers(row, point, domain) for row in rows]
    except BadLine as error:
        raise ValueError(f"{path}, line {error.args[0]}: {error.args[1]}") from None
    if not table:
        raise ValueError(f"{path} has no rows with a reading below its header")
    return dict(zip(rows[0].cells, np.array(table).T, strict=True))


def _text(path: Path) -> str:
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook; save its sheet as CSV")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _records(lines: Sequence[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    return csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _titles(line: str, delimiter: str, names: Mapping[str, str]) -> list[str | None]:
    """The name that each cell of a line stands for. Case and spacing count only if they must."""
    line = line.lstrip(f"{COMMENT}% ")
    if delimiter == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line)  # a unit is no column
    cells = [cell.strip() for cell in next(_records([line], delimiter), [])]
    cells = [cell if cell in names else UNIT.sub("", cell) for cell in cells]
    folded = [_folded(title) for title in names]
    loose = {
        key: names[title]
        for key, title in zip(folded, names, strict=True)
        if folded.count(key) == 1 and title not in cells
    }
    return [names.get(cell) or loose.get(_folded(cell)) for cell in cells]


def _folded(title: str) -> str:
    return re.sub(r"[\s_-]+", "", title.casefold())


def _header(
    lines: Sequence[str], names: Mapping[str, str], needed: set[str], fields: Sequence[str]
) -> tuple[int, str] | None:
    """Its index and its delimiter. Above the first row of numbers, a later line wins over a title
    that happens to hold the names."""
    found = None
    for index, line in enumerate(lines):
        if found and re.match(r'[\s",;|]*[-+.]?\d', line):
            break
        for delimiter in DELIMITERS if len(line) < csv.field_size_limit() else "":
            titles = set(_titles(line, delimiter, names))
            if titles >= needed and titles & set(fields):
                found = index, delimiter
                break
    return found


def _rows(
    lines: Sequence[str], header: int, delimiter: str, names: Mapping[str, str]
) -> Iterator[Row]:
    titles = _titles(lines[header], delimiter, names)
    if twice := [title for title, name in names.items() if titles.count(name) > 1]:
        raise BadLine(header + 1, f"two columns are named {twice[0]}; rename one")
    width = len(next(_records([lines[header].lstrip(f"{COMMENT}% ").rstrip(delimiter)], delimiter)))
    body = [
        ""
        if line.lstrip().startswith(f"{COMMENT} ") or line == lines[header]
        else line.rstrip("\x1a")
        for line in lines[header + 1 :]
    ]
    records, last = _records(body, delimiter), header + 1
    try:
        for record in records:
            line, last = last + 1, header + 1 + records.line_num
            cells = [unicodedata.normalize("NFKC", cell).strip() for cell in record]
            if not any(cells) or (cells[0].startswith(COMMENT) and len(cells) < len(titles)):
                continue
            if last > line and last == len(lines):
                raise BadLine(line, "a quote opens and never closes")
            is_short = any(titles[len(cells) :]) or (delimiter == " " and len(cells) < len(titles))
            if is_short or any(cells[min(width, len(titles)) :]):
                raise BadLine(line, f"it has {len(cells)} cells, and the header has {width}")
            yield Row(line, {name: cell for name, cell in zip(titles, cells, strict=False) if name})
    except csv.Error as error:
        raise BadLine(last + 1, str(error)) from None


def _is_units(row: Row) -> bool:
    """Loggers put them in the row under the header. Only a ratio has a unit that is a number."""
    cells = [cell for cell in row.cells.values() if cell != "1"]
    return any(cells) and not any(re.match(r"[-+−.,]*\d(?!/)", cell) for cell in cells)


def _has_reading(row: Row, fields: Sequence[str]) -> bool:
    return any(row.cells.get(name, "").lower() not in MISSING for name in fields)


def _number(cell: str, point: str) -> float | None:
    text = cell.lower().replace("−", "-").replace("d", "e")  # Fortran writes 1.5D-3
    if not NUMBERS[point].fullmatch(text):
        return None
    return float(re.sub(rf"[^\de+\-{point}]", "", text).replace(",", "."))


def _decimal_mark(rows: Sequence[Row]) -> str:
    """That of most cells which can be read in one way only. 1,234 alone could be either."""
    votes, doubt = dict.fromkeys(NUMBERS, 0), None
    for line, cells in rows:
        for cell in cells.values():
            readings = [point for point in NUMBERS if _number(cell, point) is not None]
            if len(readings) == 1:
                votes[readings[0]] += 1
            elif readings and "," in cell:
                doubt = doubt or BadLine(line, f"{cell!r} is ambiguous; write a decimal point")
    if doubt and not any(votes.values()):
        raise doubt
    return max(votes, key=votes.__getitem__)


def _numbers(row: Row, point: str, domain: Mapping[str, Interval]) -> list[float]:
    values = {}
    for name, cell in row.cells.items():
        is_missing = name not in domain and cell.lower() in MISSING
        value = math.nan if is_missing else _number(cell, point)
        if value is None or math.isinf(value):
            mixed = any(_number(cell, other) is not None for other in NUMBERS if other != point)
            hint = f" with this file's decimal mark, {point!r}" * mixed
            raise BadLine(row.line, f"{name} is {cell!r}, which is not a finite number{hint}")
        values[name] = value
    for axis, (lower, upper) in domain.items():
        margin = MARGIN * (upper - lower)
        if not lower - margin <= values[axis] <= upper + margin:
            outside = f"outside the domain's [{lower:g}, {upper:g}]"
            raise BadLine(row.line, f"{axis} is {row.cells[axis]}, {outside}")
    for name, value in values.items():
        if not (math.isnan(value) or values.get(sigma := name + SIGMA, 1.0) > 0):
            raise BadLine(row.line, f"{sigma} is {row.cells[sigma]!r}; it must be positive")
    return list(values.values())
