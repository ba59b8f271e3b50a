"""Reductions that remove columns. One that would run to infinity is left for the solver."""

import numpy as np

from nonsmooth_jax.lp.presolve.model import (
    ROUNDING,
    Answer,
    Model,
    difference,
    least_in_group,
    scale_interval,
)
from nonsmooth_jax.lp.presolve.parallel import find_parallel

# Dividing by an entry that is much smaller than the rest of its row would magnify errors.
PIVOT_THRESHOLD = 1e-2


def fixed_columns(model: Model) -> None:
    """Fix the variables whose bounds meet, or that neither the cost nor a row holds off a bound."""
    positive, negative = model.signed_parts()
    has_lower, has_upper = np.isfinite(model.row_lower), np.isfinite(model.row_upper)
    may_fall = (model.c >= 0) & (has_lower @ positive == 0) & (has_upper @ negative == 0)
    may_rise = (model.c <= 0) & (has_upper @ positive == 0) & (has_lower @ negative == 0)
    values = np.where(may_rise, model.upper, model.lower)
    idle = may_fall & may_rise
    values[idle] = np.clip(0, model.lower[idle], model.upper[idle])
    decided = may_fall | may_rise | (model.lower == model.upper)
    columns = np.flatnonzero(decided & np.isfinite(values))
    model.fix_columns(columns, values[columns])


def slack_columns(model: Model) -> None:
    """A variable that is in one row only becomes slack of that row.

    The variable must cost nothing, or the row must be an equation, which then takes over the cost.
    """
    A = model.A
    positions = np.flatnonzero((model.column_lengths() == 1)[A.indices])
    rows, columns = np.searchsorted(A.indptr, positions, side="right") - 1, A.indices[positions]
    usable = (model.row_lower[rows] == model.row_upper[rows]) | (model.c[columns] == 0)
    if not usable.any():
        return
    rows, columns, entries = rows[usable], columns[usable], A.data[positions[usable]]
    best = least_in_group(rows, -np.abs(entries))
    block = A[rows[best]]
    peaks = np.maximum.reduceat(np.abs(block.data), block.indptr[:-1])
    stable = (np.abs(entries[best]) >= PIVOT_THRESHOLD * peaks) | (model.c[columns[best]] == 0)
    best, block = best[stable], block[stable]
    rows, columns, entries = rows[best], columns[best], entries[best]

    prices = model.c[columns] / entries
    low, high = model.row_lower[rows], model.row_upper[rows]
    lower, upper = model.lower[columns], model.upper[columns]
    least, most = scale_interval(lower, upper, entries)
    model.offset += prices @ np.where(prices == 0, 0, low)
    model.c = difference(model.c, prices @ block, np.abs(model.c))
    model.row_lower[rows] = difference(low, most, np.abs(most))
    model.row_upper[rows] = difference(high, least, np.abs(least))

    def undo(answer: Answer) -> None:
        rest = block @ answer.x
        allowed = scale_interval(answer.sees(low) - rest, answer.sees(high) - rest, 1 / entries)
        answer.x[columns] = np.clip(np.clip(0, *allowed), answer.sees(lower), answer.sees(upper))
        answer.y[rows] += answer.sees(prices)

    model.undo.append(undo)
    model.fix_columns(columns, 0.0)


def parallel_columns(model: Model) -> None:
    """Among multiples of one column, fix those that a cheaper one can replace; merge equals."""
    followers, leaders, ratios = find_parallel(model.A.T.tocsr())
    if not followers.size:
        return
    heads, groups = np.unique(leaders, return_inverse=True)
    columns = np.concatenate([heads, followers])
    groups = np.concatenate([np.arange(heads.size), groups])
    # `ratio * x` is a variable's share of its group's total, and has this cost per unit.
    ratios = np.concatenate([np.ones(heads.size), ratios])
    costs = model.c[columns] / ratios
    _release_implied_upper_bounds(model, columns[least_in_group(groups, costs)])
    low, high = scale_interval(model.lower[columns], model.upper[columns], ratios)

    cheapest, dearest = np.full(heads.size, np.inf), np.full(heads.size, -np.inf)
    np.minimum.at(cheapest, groups[high == np.inf], costs[high == np.inf])
    np.maximum.at(dearest, groups[low == -np.inf], costs[low == -np.inf])
    margin = ROUNDING * np.abs(costs)
    falls = (costs - margin > cheapest[groups]) & (low > -np.inf)
    rises = (costs + margin < dearest[groups]) & (high < np.inf)
    dominated = falls | rises
    values = np.where(falls == (ratios > 0), model.lower[columns], model.upper[columns])

    rest = np.flatnonzero(~dominated)
    rest = rest[np.lexsort((costs[rest], groups[rest]))]
    equal = (np.diff(groups[rest]) == 0) & (np.diff(costs[rest]) <= margin[rest[1:]])
    # Take every other pair in a run of equals, so that no column is in two pairs.
    place = np.arange(equal.size)
    paired = equal & ((place - np.maximum.accumulate(np.where(equal, -1, place))) % 2 == 1)
    kept, merged = rest[:-1][paired], rest[1:][paired]
    _merge(model, columns[kept], columns[merged], ratios[merged] / ratios[kept])
    values[merged], dominated[merged] = 0, True
    model.fix_columns(columns[dominated], values[dominated])


def _merge(model: Model, kept: np.ndarray, merged: np.ndarray, ratios: np.ndarray) -> None:
    """Let each kept variable stand for `x[kept] + ratio * x[merged]`."""
    lower, upper = model.lower[kept], model.upper[kept]
    low, high = scale_interval(model.lower[merged], model.upper[merged], ratios)
    model.lower[kept], model.upper[kept] = lower + low, upper + high

    def undo(answer: Answer) -> None:
        total = answer.x[kept]
        share = np.clip(0, total - answer.sees(upper), total - answer.sees(lower))
        share = np.clip(share, answer.sees(low), answer.sees(high))
        answer.x[kept], answer.x[merged] = total - share, share / ratios

    model.undo.append(undo)


def _release_implied_upper_bounds(model: Model, columns: np.ndarray) -> None:
    """Drop upper bounds that follow from lower bounds and a row with no negative entry."""
    columns = columns[np.isfinite(model.upper[columns]) & np.isfinite(model.lower[columns])]
    if not columns.size:
        return
    _, negative = model.signed_parts()
    with np.errstate(invalid="ignore"):
        spare = model.row_upper - model.A @ model.lower
    rows = np.flatnonzero((negative @ np.ones_like(model.c) == 0) & np.isfinite(spare))
    block = model.A[:, columns][rows].tocoo()
    width = (model.upper - model.lower)[columns]
    implied = spare[rows[block.row]] <= block.data * width[block.col]
    model.upper[columns[block.col[implied]]] = np.inf
