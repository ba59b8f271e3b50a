"""Substituting variables out of the model through equations.

This step only subtracts multiples of an equation from the other rows, until one of its variables
is in that equation alone. `slack_columns` then removes the variable. The equation goes too, as a
bound if it had two entries, and as redundant if it implied the variable's bounds.
"""

from typing import Any

import numpy as np

from nonsmooth_jax.lp.presolve.columns import PIVOT_THRESHOLD
from nonsmooth_jax.lp.presolve.model import (
    ROUNDING,
    Answer,
    Model,
    entry_rows,
    least_in_group,
    scale_interval,
    with_values,
)


def isolate_pivots(model: Model) -> None:
    """Isolate many variables at once, wherever that adds no entries in the end."""
    rows, columns, pivots = _independent(model, *_candidates(model))
    if not rows.size:
        return
    # Column k holds the multiples of equation k that leave the other rows.
    multiples = model.A[:, columns]
    own = entry_rows(multiples) == rows[multiples.indices]
    multiples.data = np.where(own, 0, multiples.data / pivots[multiples.indices])
    multiples.eliminate_zeros()
    sides = model.row_lower[rows]
    model.shift_rows(multiples @ sides, abs(multiples) @ np.abs(sides))
    model.A = _subtract(model.A, multiples @ model.A[rows])

    def undo(answer: Answer) -> None:
        answer.y[rows] -= answer.y @ multiples

    model.undo.append(undo)


def _candidates(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best pivot of each equation that has one: rows, columns and entries."""
    equations = np.flatnonzero((model.row_lower == model.row_upper) & (model.row_lengths() > 1))
    block = model.A[equations]
    owners, columns, entries = entry_rows(block), block.indices, block.data
    if not equations.size:
        return owners, columns, entries
    across, down = np.diff(block.indptr)[owners], model.column_lengths()[columns]
    growth = (across - 2.0) * (down - 2.0) - 2
    peaks = np.maximum.reduceat(np.abs(entries), block.indptr[:-1])
    usable = (growth <= 0) & (down > 1) & (np.abs(entries) >= PIVOT_THRESHOLD * peaks[owners])

    least, most = scale_interval(model.lower[columns], model.upper[columns], entries)
    sides = model.row_lower[equations][owners]
    lower_implied = (least == -np.inf) | (sides - _sum_of_others(owners, most, np.inf) >= least)
    upper_implied = (most == np.inf) | (sides - _sum_of_others(owners, least, -np.inf) <= most)
    usable = np.flatnonzero(usable & ((across == 2) | (lower_implied & upper_implied)))
    best = usable[least_in_group(owners[usable], down[usable])]
    return equations[owners[best]], columns[best], entries[best]


def _sum_of_others(owners: np.ndarray, terms: np.ndarray, infinity: float) -> np.ndarray:
    """For each term, the sum of the other terms of its owner."""
    infinite = terms == infinity
    finite = np.where(infinite, 0, terms)
    others_infinite = np.bincount(owners, infinite)[owners] > infinite
    return np.where(others_infinite, infinity, np.bincount(owners, finite)[owners] - finite)


def _independent(
    model: Model, rows: np.ndarray, columns: np.ndarray, pivots: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pivots of which none lies in another's equation, by Luby's random priorities."""
    block = model.A[rows]
    owners = entry_rows(block)
    priority = np.random.default_rng(0).permutation(rows.size)
    first_claim = np.full(model.c.size, rows.size)
    np.minimum.at(first_claim, block.indices, priority[owners])
    chosen = first_claim[columns] == priority
    is_pivot = np.zeros(model.c.size, bool)
    is_pivot[columns[chosen]] = True
    chosen &= np.bincount(owners, is_pivot[block.indices], minlength=rows.size) == 1
    return rows[chosen], columns[chosen], pivots[chosen]


def _subtract(matrix: Any, change: Any) -> Any:
    """`matrix - change`, without the entries that cancel up to rounding."""
    change.sort_indices()
    # With the change as an imaginary part, one sparse sum lines the two patterns up.
    both = matrix + with_values(change, 1j * change.data)
    values = both.data.real - both.data.imag
    values[np.abs(values) <= ROUNDING * np.abs(both.data.imag)] = 0
    left = with_values(both, values)
    left.eliminate_zeros()
    return left
