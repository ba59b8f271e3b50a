"""Tables of numbers, as people and spreadsheets save them."""

import collections
import dataclasses
from array import array
from collections.abc import Iterable, Sequence

import numpy as np

from nonsmooth_jax.io import csv_layout, numerals
from nonsmooth_jax.io.csv_layout import Row
from nonsmooth_jax.io.dataset import Dataset, find_name, matching
from nonsmooth_jax.io.errors import FileFormatError, Path, quoted, warn
from nonsmooth_jax.io.source import Limits, Text, check_limit

_TARGET_NAMES = ("target", "label", "y")


def parse_csv(
    text: Text,
    target: str | None,
    ignore: Sequence[str],
    labels: bool,
    delimiter: str | None,
    decimal: str | None,
    skip_lines: int,
    limits: Limits,
) -> Dataset:
    """Read a delimited table. `read_dataset` explains the arguments."""
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character and no quote, but is {delimiter!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", but is {decimal!r}')
    if skip_lines < 0:
        raise ValueError(f"skip_lines must not be negative, but is {skip_lines}")
    path = text.path
    delimiter = delimiter or csv_layout.find_delimiter(text, skip_lines)
    names, first_line = _read_names(text, delimiter, skip_lines, target)
    check_limit(path, limits, "dimension", len(names))

    def body() -> Iterable[Row]:
        rows = csv_layout.rows(text, delimiter, skip_lines)
        return (row for row in rows if row.line >= first_line)

    ignore = [ignore] if isinstance(ignore, str) else ignore
    features, response = _choose_columns(path, names, body(), target, ignore)
    decimal = decimal or csv_layout.find_decimal(text, body(), [*features, response], delimiter)
    X, y = _Cells(path, names, decimal).read(body(), features, response, labels, limits)
    return Dataset(X, y, tuple(names[i] for i in features), names[response])


def _read_names(text: Text, delimiter: str, skip: int, target: str | None) -> tuple[list[str], int]:
    """The names of the columns, and the line on which the data begins."""
    first_rows = csv_layout.sample(text, delimiter, skip)
    if not first_rows:
        next(csv_layout.rows(text, delimiter, skip), None)  # Raises if a fault is the cause.
        raise FileFormatError(text.path, "the file is empty")
    header, first_line = csv_layout.find_header(first_rows, target)
    if header is not None:
        names = csv_layout.header_names(header)
        if target is None and 2 * sum(map(numerals.is_number, names)) >= len(names):
            warn(text.path, f"line {header.line} was taken for the header, though it has numbers")
        return names, first_line
    warn(text.path, f"there is no header: line {first_line} is data, and columns go by number")
    width = max(csv_layout.filled_width(row.cells) for row in first_rows if row.line >= first_line)
    return [str(number) for number in range(1, width + 1)], first_line


def _choose_columns(
    path: Path, names: list[str], body: Iterable[Row], target: str | None, ignore: Sequence[str]
) -> tuple[list[int], int]:
    """The positions of the features, and that of the target."""

    def position(wanted: str) -> int:
        numbered = wanted.isdecimal() and 1 <= int(wanted) <= len(names)
        if numbered and not matching(names, wanted):
            return int(wanted) - 1
        return find_name(path, names, wanted, "column")

    ignored = {position(str(name)) for name in ignore}
    _check_unnamed(path, [i for i, name in enumerate(names) if not name and i not in ignored], body)
    kept = [i for i, name in enumerate(names) if name and i not in ignored]
    if len(kept) < 2:
        raise FileFormatError(path, "a target and a feature are needed, but there is one column")
    usual = (i for name in _TARGET_NAMES for i in matching(names, name) if i not in ignored)
    response = next(usual, kept[-1]) if target is None else position(str(target))
    name, count = collections.Counter(names[i] for i in kept).most_common(1)[0]
    if count > 1:
        raise FileFormatError(path, f"{count} columns are called {quoted(name)}")
    return [i for i in kept if i != response], response


def _check_unnamed(path: Path, unnamed: list[int], body: Iterable[Row]) -> None:
    """Columns without a name are left out: empty ones, and the row names of pandas and R."""
    for line, cells in body if unnamed else ():
        for column in [i for i in unnamed if i < len(cells) and cells[i].strip()]:
            if column > 0:
                raise FileFormatError(path, f"column {column + 1} has a value but no name", line)
            warn(path, "the first column has no name, so it was taken for row names and left out")
            unnamed.remove(column)
        if not unnamed:
            return


@dataclasses.dataclass
class _Cells:
    """Turns cells into numbers, or says which one is at fault."""

    path: Path
    names: list[str]
    decimal: str

    def read(
        self, body: Iterable[Row], features: list[int], response: int, labels: bool, limits: Limits
    ) -> tuple[np.ndarray, np.ndarray]:
        values = array("d")
        targets: list[Row] = []
        for row in body:
            cells = self._full_width(row)
            numbers = numerals.parse_plain([cells[i] for i in features], self.decimal)
            values.extend(numbers or [self._number(row.line, i, cells[i]) for i in features])
            targets.append(Row(row.line, [cells[response]]))
            check_limit(self.path, limits, "dimension", len(targets), row.line)
        if not targets:
            raise FileFormatError(self.path, "there are no rows of data")
        X = np.frombuffer(values).reshape(len(targets), len(features))
        named = labels and not all(numerals.is_number(cell) for _, (cell,) in targets)
        convert = self._label if named else self._number
        return X, np.array([convert(line, response, cell) for line, (cell,) in targets])

    def _full_width(self, row: Row) -> list[str]:
        width = len(self.names)
        if len(row.cells) > width and (found := csv_layout.filled_width(row.cells)) > width:
            reason = f"the row has {found} cells, but the header has {width}"
            raise FileFormatError(self.path, reason, row.line)
        return row.cells + [""] * (width - len(row.cells))

    def _number(self, line: int, column: int, cell: str) -> float:
        value = numerals.parse(cell, self.decimal)
        if value is not None:
            return value
        self._label(line, column, cell)
        fault = f"{quoted(cell.strip())} is not a finite number"
        if numerals.is_number(cell):
            fault += f" with {self.decimal!r} as the decimal mark"
        elif not any(map(str.isdigit, cell)):
            fault += ". To leave a column out, pass ignore=, or --ignore on the command line"
        raise self._error(line, column, fault)

    def _label(self, line: int, column: int, cell: str) -> str:
        if not numerals.is_missing(cell):
            return " ".join(cell.split())
        shown = f" ({quoted(cell.strip())})" if cell.strip() else ""
        raise self._error(line, column, f"the value is missing{shown}")

    def _error(self, line: int, column: int, fault: str) -> FileFormatError:
        place = f"column {column + 1} ({quoted(self.names[column])})"
        return FileFormatError(self.path, f"in {place}, {fault}", line)
