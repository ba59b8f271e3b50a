"""Reductions that remove rows. A row that contradicts the others is left for the solver."""

from collections.abc import Callable

import numpy as np

from nonsmooth_jax.lp.presolve.model import (
    ROUNDING,
    Answer,
    Model,
    entry_rows,
    least_in_group,
    scale_interval,
)
from nonsmooth_jax.lp.presolve.parallel import find_parallel


def singleton_rows(model: Model) -> None:
    """A row with one entry is a bound on its variable."""
    rows = np.flatnonzero(model.row_lengths() == 1)
    first = model.A.indptr[rows]
    columns, entries = model.A.indices[first], model.A.data[first]
    _absorb(model, rows, columns, entries, (model.lower, model.upper), lambda a: a.reduced)


def parallel_rows(model: Model) -> None:
    """A multiple of another row is a bound on that row."""
    rows, leaders, ratios = find_parallel(model.A)
    _absorb(model, rows, leaders, ratios, (model.row_lower, model.row_upper), lambda a: a.y)


def _absorb(
    model: Model,
    rows: np.ndarray,
    targets: np.ndarray,
    ratios: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    multipliers_of: Callable[[Answer], np.ndarray],
) -> None:
    """Fold rows, each `ratio` times a target, into the targets' bounds.

    On the way back, a target's multiplier moves to the row that its bound came from.
    """
    if not rows.size:
        return
    lower, upper = bounds
    lows, highs = scale_interval(model.row_lower[rows], model.row_upper[rows], 1 / ratios)
    highest, lowest = least_in_group(targets, -lows), least_in_group(targets, highs)
    touched = targets[highest]
    low = np.maximum(lower[touched], lows[highest])
    high = np.minimum(upper[touched], highs[lowest])
    consistent = low - high <= ROUNDING * np.minimum(np.abs(low), np.abs(high))
    raising = highest[consistent & (low > lower[touched])]
    lowering = lowest[consistent & (high < upper[touched])]
    settled = touched[consistent]
    lower[settled] = np.minimum(low[consistent], upper[settled])
    upper[settled] = np.maximum(high[consistent], lower[settled])

    def undo(answer: Answer) -> None:
        multipliers = multipliers_of(answer)
        for sources, sign in ((raising, 1), (lowering, -1)):
            binding = sources[sign * multipliers[targets[sources]] > 0]
            answer.y[rows[binding]] = multipliers[targets[binding]] / ratios[binding]
            multipliers[targets[binding]] = 0

    model.undo.append(undo)
    absorbed = np.zeros(model.A.shape[0], bool)
    absorbed[rows[np.isin(targets, settled)]] = True
    model.drop_rows(absorbed)


def activity_range(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that each row can be, within the variables' bounds."""
    positive, negative = model.signed_parts()

    def extreme(for_positive: np.ndarray, for_negative: np.ndarray) -> np.ndarray:
        open_ends = positive @ np.isinf(for_positive) - negative @ np.isinf(for_negative)
        first, second = (np.where(np.isinf(b), 0, b) for b in (for_positive, for_negative))
        return np.where(open_ends > 0, np.inf, positive @ first + negative @ second)

    return -extreme(-model.lower, -model.upper), extreme(model.upper, model.lower)


def redundant_and_forcing_rows(model: Model) -> None:
    """Drop the rows that always hold, and those that only one corner of the bounds can meet."""
    least, most = activity_range(model)
    low, high = model.row_lower, model.row_upper
    low_slack, high_slack = (ROUNDING * np.abs(np.where(np.isinf(b), 0, b)) for b in (low, high))
    low_holds, high_holds = least >= low - low_slack, most <= high + high_slack
    redundant = low_holds & high_holds
    # +1 pushes a row's variables to where it is greatest, and -1 to where it is least.
    push = np.where(np.abs(most - low) <= low_slack, 1, 0)
    push = np.where(np.abs(least - high) <= high_slack, -1, push) * ~redundant
    inequality = low < high
    low[low_holds & inequality], high[high_holds & inequality] = -np.inf, np.inf
    model.drop_rows(redundant)
    _force(model, push[~redundant])


def _force(model: Model, push: np.ndarray) -> None:
    rows = np.flatnonzero(push)
    if not rows.size:
        return
    block = model.A[rows]
    owners, columns, entries = rows[entry_rows(block)], block.indices, block.data
    upwards = push[owners] * entries > 0
    raised, lowered = np.zeros((2, model.c.size), bool)
    raised[columns[upwards]], lowered[columns[~upwards]] = True, True
    forcing = push != 0
    forcing[owners[raised[columns] & lowered[columns]]] = False
    kept = forcing[owners]
    owners, columns, entries = owners[kept], columns[kept], entries[kept]

    def undo(answer: Answer) -> None:
        # The least multiplier that gives each of the row's reduced costs the sign of its bound.
        sizes = np.zeros(push.size)
        np.maximum.at(sizes, owners, push[owners] * answer.reduced[columns] / entries)
        answer.y += push * sizes
        np.subtract.at(answer.reduced, columns, answer.y[owners] * entries)

    model.undo.append(undo)
    model.drop_rows(forcing)
    fixed = np.unique(columns)
    model.fix_columns(fixed, np.where(raised[fixed], model.upper[fixed], model.lower[fixed]))
