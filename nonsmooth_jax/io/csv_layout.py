"""Finding a table's delimiter, header and decimal mark."""

import collections
import contextlib
import csv
import itertools
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from nonsmooth_jax.io import numerals
from nonsmooth_jax.io.dataset import matching
from nonsmooth_jax.io.errors import FileFormatError, quoted, warn
from nonsmooth_jax.io.source import Text

_DELIMITERS = "\t;|, "  # In order of preference.
_SAMPLE_ROWS, _SAMPLE_COLUMNS = 100, 200


class Row(NamedTuple):
    """A row's cells, and the line on which it begins."""

    line: int
    cells: list[str]


def rows(text: Text, delimiter: str, skip: int = 0) -> Iterator[Row]:
    """The rows after the first `skip` lines that are not blank."""
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        for line in itertools.islice(text.lines(), skip, None):
            yield line.strip() + "\n" if delimiter == " " else line
        ended = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    line = skip + 1
    try:
        for cells in reader:
            if ended:  # Only an open quote makes the reader look past the last line.
                raise FileFormatError(text.path, "a quotation mark is never closed", line)
            if any(map(str.strip, cells)):
                yield Row(line, cells)
            line = skip + reader.line_num + 1
    except csv.Error as error:
        reason = f"a quotation mark is never closed, or the delimiter is not known ({error})"
        raise FileFormatError(text.path, reason, line) from None


def sample(text: Text, delimiter: str, skip: int) -> list[Row]:
    """The first rows, up to any fault, which is left for the full reading to report."""
    found: list[Row] = []
    with contextlib.suppress(FileFormatError):
        found.extend(itertools.islice(rows(text, delimiter, skip), _SAMPLE_ROWS))
    return found


def find_delimiter(text: Text, skip: int) -> str:
    """The delimiter that leaves the most text in cells that are numbers."""

    def score(delimiter: str) -> tuple[int, int]:
        split = [row.cells for row in sample(text, delimiter, skip) if len(row.cells) > 1]
        cells = (cell for cells in split for cell in cells[:_SAMPLE_COLUMNS])
        return sum(len(cell.strip()) for cell in cells if numerals.is_number(cell)), len(split)

    return max(_DELIMITERS, key=score)


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((i + 1 for i in reversed(range(len(cells))) if cells[i].strip()), 0)


def find_header(first_rows: list[Row], target: str | None) -> tuple[Row | None, int]:
    """The header, if there is one, and the line on which the data begins.

    The header is the first full row above the first clean row of numbers. Everything after it
    counts as data, so that a row with bad cells is refused and never passed over as a title.
    """
    late = first_rows[len(first_rows) // 2 :]
    widths = collections.Counter(filled_width(row.cells) for row in late)
    width = max(widths, key=lambda size: (widths[size], size))
    numeric = {i for row in late for i, cell in enumerate(row.cells) if numerals.is_number(cell)}

    def names_target(row: Row) -> bool:
        by_name = target is not None and not numerals.is_number(target)
        return by_name and bool(matching(header_names(row), str(target)))

    def is_data(row: Row) -> bool:
        cells = [cell for i, cell in enumerate(row.cells) if i in numeric]
        present = [cell for cell in cells if not numerals.is_missing(cell)]
        clean = 2 * len(present) > len(numeric) and all(map(numerals.is_number, present))
        return clean and not names_target(row)

    above = itertools.takewhile(lambda row: not is_data(row), first_rows)
    candidates = [row for row in above if _count_filled(row) >= min(2, width)]
    if not candidates:
        return None, next(filter(is_data, first_rows), first_rows[0]).line
    header = max(candidates, key=lambda row: (names_target(row), _fit(row, width)))
    return header, header.line + 1


def _count_filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row.cells)


def _fit(row: Row, width: int) -> tuple[bool, int]:
    """How much a row looks like the header of a table of this width."""
    has_words = not all(numerals.is_number(c) or numerals.is_missing(c) for c in row.cells)
    return has_words, -abs(filled_width(row.cells) - width)


def header_names(header: Row) -> list[str]:
    """The names in a header, without stray spaces or the "#" that `numpy.savetxt` puts first."""
    cells = header.cells[: filled_width(header.cells)]
    names = [unicodedata.normalize("NFC", " ".join(cell.split())) for cell in cells]
    return [names[0].removeprefix("# "), *names[1:]]


def find_decimal(text: Text, body: Iterable[Row], columns: list[int], delimiter: str) -> str:
    """The decimal mark, from the first cell that can be read in only one way."""
    doubts: dict[str, tuple[int, str]] = {}
    for line, cells in body:
        joined = "".join(cells)
        if "." not in joined and "," not in joined:
            continue
        for cell in (cells[i] for i in columns if i < len(cells)):
            point, comma = numerals.parse(cell, "."), numerals.parse(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            if point != comma:
                doubts.setdefault("," if "," in cell else ".", (line, cell.strip()))
    # Semicolons are what a spreadsheet writes where the comma is the decimal mark.
    usual = "," if delimiter == ";" else "."
    if doubts.keys() <= {usual}:
        return usual
    line, cell = doubts["." if usual == "," else ","]
    doubt = f"{quoted(cell)} may have a decimal mark or a separator of thousands"
    advice = "Say which is the decimal mark with decimal=, or --decimal on the command line"
    if "," in doubts:
        raise FileFormatError(text.path, f"{doubt}. {advice}", line)
    warn(text.path, f"on line {line}, {doubt}, and was read as a decimal. {advice}")
    return "."
