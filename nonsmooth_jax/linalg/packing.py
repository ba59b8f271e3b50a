"""The storage behind a sparse product.

XLA has no fast compressed-row product, but it does gather quickly. So each row's first entries
fill one fixed-width chunk (the head), and longer rows spill into further chunks (the tail). A
product is then an unrolled sum of gathers, and only the tail's sums need a scatter.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from nonsmooth_jax.core.types import Array

# Wider chunks compile for longer and run no faster.
_HEAD_WIDTHS = np.arange(17)
_TAIL_WIDTHS = np.array([1, 2, 3, 4, 6, 8, 12, 16])
# The time to scatter one chunk's sum, in units of the time to gather one entry.
_SCATTER_COST = 3
# Each position in a chunk is more code to compile, so it must save this many entries.
_WIDTH_COST = 100
# Indexing then adds no operation of its own, each of which would be compiled and run.
_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Chunks(NamedTuple):
    """Pieces of rows, as arrays of shape (width, chunks). Padding has the value zero."""

    columns: Array
    values: Array

    def products(self, x: Array) -> list[Array]:
        """For each position in a chunk, the entries there times their entries of `x`."""
        return [self.values[k] * _gather(x, self.columns[k]) for k in range(self.values.shape[0])]


class PackedRows(NamedTuple):
    """A matrix, stored by rows.

    Attributes:
        head: One chunk for each row, in order.
        tail: The other chunks.
        tail_rows: The row of each of those.
    """

    head: Chunks
    tail: Chunks
    tail_rows: Array

    def multiply(self, x: Array) -> Array:
        """The matrix times `x`."""
        values = self.head.values
        zero = jnp.zeros(values.shape[1], jnp.result_type(values, x))
        total = functools.reduce(operator.add, self.head.products(x), zero)
        if not self.tail.values.size:
            return total
        spilled = functools.reduce(operator.add, self.tail.products(x))
        return total.at[self.tail_rows].add(spilled, **_TRUSTED)

    def row_maxima(self) -> Array:
        """The largest magnitude in each row."""
        head, tail = (jnp.max(jnp.abs(c.values), axis=0, initial=0) for c in (self.head, self.tail))
        return head.at[self.tail_rows].max(tail, **_TRUSTED) if tail.size else head

    def map_entries(self, function: Callable[[Array], Array]) -> "PackedRows":
        """Apply an elementwise function that sends zero to zero."""
        return self._with_values(function(self.head.values), function(self.tail.values))

    def scale(self, rows: Array, columns: Array) -> "PackedRows":
        """Multiply each entry by its row's and its column's factor."""
        head, tail = self.head, self.tail
        return self._with_values(
            rows[None] * head.values * _gather(columns, head.columns),
            _gather(rows, self.tail_rows)[None] * tail.values * _gather(columns, tail.columns),
        )

    def entries(self, xp: Any) -> tuple[Any, Any, Any]:
        """Rows, columns and values, padding included, as arrays of the module `xp`."""
        head_rows = xp.arange(self.head.values.shape[1], dtype=np.int32)
        rows = (
            xp.broadcast_to(head_rows, self.head.values.shape),
            xp.broadcast_to(xp.asarray(self.tail_rows), self.tail.values.shape),
        )
        pairs = (rows, *zip(self.head, self.tail, strict=True))
        return tuple(xp.concatenate([xp.asarray(a).ravel() for a in pair]) for pair in pairs)

    def _with_values(self, head: Array, tail: Array) -> "PackedRows":
        return PackedRows(
            self.head._replace(values=head), self.tail._replace(values=tail), self.tail_rows
        )


def _gather(x: Array, indices: Array) -> Array:
    if not indices.size:
        return jnp.zeros(indices.shape, x.dtype)
    return x.at[indices].get(**_TRUSTED)


def pack(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, *, parts: int = 1
) -> PackedRows:
    """Pack the three arrays of a compressed-row matrix, on the host.

    For several `parts` there is no head, and the tail divides evenly among that many devices.
    """
    starts = starts.astype(np.int64)
    lengths = np.diff(starts)
    head_width, tail_width = _choose_widths(lengths, _HEAD_WIDTHS[: None if parts == 1 else 1])
    counts = -(-np.maximum(lengths - head_width, 0) // tail_width)
    if head_width and counts.sum() < 2:
        # XLA fuses a product that has no scatter into the next one, which then computes it again
        # for every entry. Two chunks, even of padding, prevent that.
        counts[0] += 2
    counts[-1:] += -counts.sum() % parts
    tail_rows = np.repeat(np.arange(lengths.size), counts)
    rank = np.arange(tail_rows.size) - (np.cumsum(counts) - counts)[tail_rows]

    def chunks(first: np.ndarray, end: np.ndarray, width: int) -> Any:
        positions = first + np.arange(width)[:, None]
        padding = positions >= end
        # Padding repeats the row's last column, which is in the cache already.
        np.minimum(positions, np.maximum(end - 1, 0), out=positions)
        taken = values[positions]
        taken[padding] = 0
        return Chunks(columns[positions].astype(np.int32), taken)  # type: ignore[arg-type]

    tail_starts = starts[tail_rows] + head_width + rank * tail_width
    return PackedRows(
        chunks(starts[:-1], starts[1:], head_width),
        chunks(tail_starts, starts[tail_rows + 1], tail_width),
        tail_rows.astype(np.int32),  # type: ignore[arg-type]
    )


def unpacked(rows: Array, columns: Array, values: Array, row_count: int) -> PackedRows:
    """Entries in any order, each a chunk of its own. This needs no look at the indices."""
    head = Chunks(jnp.zeros((0, row_count), np.int32), jnp.zeros((0, row_count), values.dtype))
    tail = Chunks(columns.astype(np.int32)[None], values[None])
    return PackedRows(head, tail, rows.astype(np.int32))


def _choose_widths(lengths: np.ndarray, head_widths: np.ndarray) -> tuple[int, int]:
    frequency = np.bincount(lengths)
    distinct = np.flatnonzero(frequency)
    spilled = np.maximum(distinct - head_widths[:, None, None], 0)
    tail_chunks = -(-spilled // _TAIL_WIDTHS[:, None]) @ frequency[distinct]
    cost = (lengths.size + _WIDTH_COST) * head_widths[:, None] + _WIDTH_COST * _TAIL_WIDTHS
    cost = cost + tail_chunks * (_TAIL_WIDTHS + _SCATTER_COST)
    head, tail = np.unravel_index(np.argmin(cost), cost.shape)
    return int(head_widths[head]), int(_TAIL_WIDTHS[tail])
