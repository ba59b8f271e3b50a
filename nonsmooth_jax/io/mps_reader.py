"""Linear programs from MPS files."""

import numpy as np

from nonsmooth_jax.io.errors import FileFormatError, Path, quoted, warn
from nonsmooth_jax.io.mps_parser import OBJECTIVE, Parser
from nonsmooth_jax.io.mps_records import LineError, Records
from nonsmooth_jax.io.source import (
    DEFAULT_LIMITS,
    Limits,
    Text,
    check_limit,
    read_text,
    within_memory,
)
from nonsmooth_jax.lp.model import NO_BOUND, LinearProgram


def read_mps(
    path: Path, *, encoding: str | None = None, limits: Limits = DEFAULT_LIMITS
) -> LinearProgram:
    """Read a linear program in free or fixed MPS format, compressed or not.

    The model keeps the file's names, sense and objective constant. N rows other than the objective
    are dropped, and a bound or right side of 1e20 or more means that there is none. Integer and
    semicontinuous columns are relaxed, with a `FileFormatWarning`.

    Args:
        path: The file.
        encoding: For a file that is not Unicode.
        limits: The largest input to accept.

    Raises:
        FileFormatError: With the line at fault, or the name of a section that is not linear.

    Examples:
        >>> import os, tempfile
        >>> import nonsmooth_jax as nsj
        >>> lp = nsj.LinearProgram([-3, -2], [[1, 1], [2, 1]], 0, [4, 6], 0, 10)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     nsj.write_mps(os.path.join(folder, "model.mps.gz"), lp)
        ...     nsj.read_mps(os.path.join(folder, "model.mps.gz")).row_upper.tolist()
        [4.0, 6.0]
    """
    with within_memory(path):
        model = _parse(read_text(path, limits, encoding))
        check_limit(path, limits, "dimension", max(len(model.row_types), len(model.column_index)))
        _warn_of_assumptions(path, model)
        try:
            return _assemble(path, model)
        except ValueError as error:
            raise FileFormatError(path, str(error)) from None


def _parse(text: Text) -> Parser:
    """Free format reads every fixed file too, unless a name is blank or has a space in it."""
    failures = []
    for fixed in (False, True):
        records = Records(text.lines(), fixed=fixed)
        model = Parser(records)
        try:
            model.parse()
        except LineError as error:
            failures.append((records.line, str(error), error.line or records.line or None))
        else:
            return model
    # The format that got further is the one that the file is in.
    _, reason, line = max(failures, key=lambda failure: failure[0])
    raise FileFormatError(text.path, reason, line)


def _assemble(path: Path, model: Parser) -> LinearProgram:
    import scipy.sparse

    rows, columns = np.asarray(model.entry_rows), np.asarray(model.entry_columns)
    values = np.asarray(model.entry_values)
    shape = (len(model.row_types), len(model.column_index))
    is_cost = rows == OBJECTIVE
    c = np.zeros(shape[1])
    c[columns[is_cost]] = values[is_cost]
    kept = (rows >= 0) & (values != 0)
    A = scipy.sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape)
    return LinearProgram(
        c,
        A,
        *_row_bounds(model),
        *_column_bounds(path, model),
        offset=0.0 - model.right_sides.get(OBJECTIVE, 0.0),
        maximize=bool(model.maximize),
        name=model.name or None,
        row_names=tuple(name for name, index in model.row_index.items() if index >= 0),
        column_names=tuple(model.column_index),
    )


def _spread(given: dict[int, float], size: int, default: float) -> np.ndarray:
    """Values by position, with the huge ones made infinite."""
    values = np.full(size + 1, default)  # The last place takes the objective's entry.
    values[list(given)] = list(given.values())
    return np.where(np.abs(values) >= NO_BOUND, np.copysign(np.inf, values), values)[:size]


def _row_bounds(model: Parser) -> tuple[np.ndarray, np.ndarray]:
    kinds = np.array(model.row_types, dtype="U1")
    sides = _spread(model.right_sides, kinds.size, 0.0)
    ranges = _spread(model.ranges, kinds.size, np.nan)
    widths = np.where(np.isnan(ranges), np.inf, np.abs(ranges))
    extends_down = (kinds == "L") | ((kinds == "E") & (ranges < 0))
    extends_up = (kinds == "G") | ((kinds == "E") & (ranges > 0))
    finite_sides = np.where(np.isinf(sides), 0.0, sides)
    return (
        np.where(extends_down, finite_sides - widths, sides),
        np.where(extends_up, finite_sides + widths, sides),
    )


def _column_bounds(path: Path, model: Parser) -> tuple[np.ndarray, np.ndarray]:
    size = len(model.column_index)
    lower, upper = _spread(model.lower, size, 0.0), _spread(model.upper, size, np.inf)
    upper[_implicit_binaries(model)] = 1.0
    negative = [j for j, bound in model.upper.items() if bound < 0 and j not in model.lower]
    if negative:
        lower[negative] = -np.inf
        warn(
            path,
            f"{_describe(model, negative)} a negative upper bound and no lower bound, so the "
            "lower bound is -inf and not 0",
        )
    may_be_zero = list(model.semicontinuous)
    lower[may_be_zero] = np.minimum(lower[may_be_zero], 0.0)
    upper[may_be_zero] = np.maximum(upper[may_be_zero], 0.0)
    return lower, upper


def _implicit_binaries(model: Parser) -> list[int]:
    return list(model.integer - model.lower.keys() - model.upper.keys())


def _warn_of_assumptions(path: Path, model: Parser) -> None:
    if model.integer:
        binary = " (to [0, 1] where there are no bounds)" if _implicit_binaries(model) else ""
        columns = _describe(model, list(model.integer))
        warn(path, f"{columns} an integer restriction, which is relaxed{binary}")
    if model.semicontinuous:
        columns = _describe(model, list(model.semicontinuous))
        warn(path, f"{columns} a semicontinuous bound, which is relaxed to an interval with 0")
    for section, name in model.later_sets.items():
        warn(path, f"{section} has a second set, {quoted(name)}: the first value given counts")
    # PuLP records the sense in a comment alone, which solvers do not read.
    comments = "".join(model.records.comments).upper()
    if model.maximize is None and "*SENSE:MAX" in comments:
        warn(path, "a comment says to maximise, but without OBJSENSE MAX the model is minimised")


def _describe(model: Parser, columns: list[int]) -> str:
    first = quoted(list(model.column_index)[min(columns)])
    others = len(columns) - 1
    return f"column {first} and {others:,} more have" if others else f"column {first} has"
