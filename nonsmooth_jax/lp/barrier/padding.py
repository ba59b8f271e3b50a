"""Padding sparse models to a few standard shapes, so that most of them compile nothing.

Compiling takes seconds, which is far longer than a small model takes to solve, padded or not.
"""

from typing import Any

import numpy as np

from nonsmooth_jax.linalg.packing import Chunks, PackedRows
from nonsmooth_jax.lp.barrier.normal_equations import keeps_rows
from nonsmooth_jax.lp.model import LinearProgram

# Sizes of the side that is factored. The other side and the nonzeros get fixed multiples of it.
_SIDES = (64, 256, 512, 1024)
_OTHER_SIDE, _NONZEROS = 8, 48
LARGEST_PADDED = _SIDES[-1]
# Up to this many entries, packed products save less time than they take to compile.
_FEW_ENTRIES = 500_000


def pad_program(lp: LinearProgram) -> LinearProgram:
    """Append empty free rows and empty fixed columns. A large model keeps its shape."""
    A: Any = lp.A
    rows, columns, values = A.by_rows.entries(np)
    kept = np.flatnonzero(values)
    needed = max(min(lp.shape), max(lp.shape) / _OTHER_SIDE, kept.size / _NONZEROS)
    # A wide model with a few rows would gain a factor that costs more than its compilation.
    side = next((side for side in _SIDES if needed <= side <= max(4 * min(lp.shape), 512)), None)
    if side is not None:
        m, n = (side, _OTHER_SIDE * side) if keeps_rows(lp.shape) else (_OTHER_SIDE * side, side)
        entries = _NONZEROS * side
    elif 0 < kept.size <= _FEW_ENTRIES:
        (m, n), entries = lp.shape, kept.size
    else:
        return lp
    rows, columns, values = (pad(a[kept], entries) for a in (rows, columns, values))
    return lp.replace(
        A=A.replace(
            by_rows=_listed(rows, columns, values, m), by_columns=_listed(columns, rows, values, n)
        ),
        row_lower=pad(lp.row_lower, m, -np.inf),
        row_upper=pad(lp.row_upper, m, np.inf),
        **{name: pad(getattr(lp, name), n) for name in ("c", "lower", "upper")},
    )


def pad(vector: Any, length: int, value: float = 0) -> Any:
    """Extend a concrete vector."""
    return np.pad(np.asarray(vector), (0, length - len(vector)), constant_values=value)


def _listed(rows: Any, columns: Any, values: Any, count: int) -> PackedRows:
    """One chunk for each entry: the only packing whose shape does not depend on the pattern."""
    head: Any = np.zeros((0, count), np.uint32), np.zeros((0, count), values.dtype)
    return PackedRows(Chunks(*head), Chunks(columns[None], values[None]), rows)
