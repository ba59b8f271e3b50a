"""The model that presolve shrinks, and the way back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

# Two numbers that agree to this relative precision differ by rounding alone.
ROUNDING = 1e-13


@dataclasses.dataclass
class Answer:
    """A point, or a pair of rays, on its way back to the original model.

    Attributes:
        x: The variables.
        y: The rows' multipliers.
        reduced: `c - Aᵀy`, or `-Aᵀy` for a ray.
        is_ray: Rays answer the model in which costs and finite bounds are zero.
    """

    x: np.ndarray
    y: np.ndarray
    reduced: np.ndarray
    is_ray: bool

    def sees(self, data: np.ndarray) -> np.ndarray:
        """Costs or bounds as they apply to this answer."""
        return np.where(np.isinf(data), data, 0) if self.is_ray else data


@dataclasses.dataclass
class Model:
    """A minimisation in float64, with `A` as a SciPy CSR array that stores no zeros.

    A reduction changes the model in place, and appends to `undo` a function that turns an answer
    to the model after it into an answer to the model before.
    """

    c: np.ndarray
    A: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    offset: float = 0.0
    undo: list[Callable[[Answer], None]] = dataclasses.field(default_factory=list)

    def row_lengths(self) -> np.ndarray:
        """The number of entries in each row."""
        return np.diff(self.A.indptr)

    def column_lengths(self) -> np.ndarray:
        """The number of entries in each column."""
        return np.bincount(self.A.indices, minlength=self.c.size)

    def signed_parts(self) -> tuple[Any, Any]:
        """The positive and the negative entries of `A`, as two matrices."""
        positive = np.maximum(self.A.data, 0)
        return with_values(self.A, positive), with_values(self.A, self.A.data - positive)

    def drop_rows(self, rows: np.ndarray) -> None:
        """Remove the rows in a mask. Their multipliers come back as zero."""
        if not rows.any():
            return
        kept = np.flatnonzero(~rows)
        self.A = self.A[kept]
        self.row_lower, self.row_upper = self.row_lower[kept], self.row_upper[kept]

        def undo(answer: Answer) -> None:
            answer.y = _spread(answer.y, kept, rows.size)

        self.undo.append(undo)

    def fix_columns(self, columns: np.ndarray, values: np.ndarray | float) -> None:
        """Remove the columns with these distinct indices, at these values."""
        if not columns.size:
            return
        count = self.c.size
        values = np.broadcast_to(values, columns.shape)
        block, costs = self.A[:, columns], self.c[columns]
        if values.any():
            self.shift_rows(block @ values, abs(block) @ np.abs(values))
            self.offset += costs @ values
        kept = np.delete(np.arange(count), columns)
        self.A = self.A[:, kept]
        self.c, self.lower, self.upper = self.c[kept], self.lower[kept], self.upper[kept]

        def undo(answer: Answer) -> None:
            answer.x = _spread(answer.x, kept, count)
            answer.x[columns] = answer.sees(values)
            answer.reduced = _spread(answer.reduced, kept, count)
            answer.reduced[columns] = answer.sees(costs) - answer.y @ block

        self.undo.append(undo)

    def shift_rows(self, amounts: np.ndarray, magnitudes: np.ndarray) -> None:
        """Subtract from both sides of each row a sum whose terms have this total magnitude."""
        self.row_lower = difference(self.row_lower, amounts, magnitudes)
        self.row_upper = difference(self.row_upper, amounts, magnitudes)


def difference(first: np.ndarray, second: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """`first - second`, but zero where only rounding is left of terms of these magnitudes."""
    left = first - second
    return np.where(np.abs(left) < ROUNDING * magnitudes, 0, left)


def with_values(matrix: Any, values: np.ndarray) -> Any:
    """A compressed matrix with the same pattern and other values."""
    return type(matrix)((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def entry_rows(matrix: Any) -> np.ndarray:
    """The row of each entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def least_in_group(groups: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The position of the lowest score in each group, in the order of the groups' numbers."""
    size = groups.max(initial=-1) + 1
    lowest, winner = np.full(size, np.inf), np.full(size, -1)
    np.minimum.at(lowest, groups, scores.astype(float, copy=False))
    tied = np.flatnonzero(scores == lowest[groups])
    winner[groups[tied]] = tied
    return winner[winner >= 0]


def scale_interval(
    lower: np.ndarray, upper: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of intervals after multiplication by nonzero factors."""
    positive = factors > 0
    return np.where(positive, lower, upper) * factors, np.where(positive, upper, lower) * factors


def _spread(values: np.ndarray, positions: np.ndarray, size: int) -> np.ndarray:
    spread = np.zeros(size)
    spread[positions] = values
    return spread
