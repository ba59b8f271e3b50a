"""Finding the rows of a sparse matrix that are multiples of one another."""

from typing import Any

import numpy as np

from nonsmooth_jax.lp.presolve.model import ROUNDING, entry_rows


def find_parallel(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Followers, their leaders and ratios, with `matrix[follower] = ratio * matrix[leader]`.

    No leader is a follower, and the followers of one leader are adjacent.
    """
    matrix.sort_indices()
    lengths = np.diff(matrix.indptr)
    rows = np.flatnonzero(lengths)
    firsts = matrix.data[matrix.indptr[rows]]
    # Parallel rows have the same random projection, once each is divided by its first entry.
    keys = (matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1]))[rows] / firsts
    order = np.argsort(keys)
    rows, firsts, keys = rows[order], firsts[order], keys[order]
    follows = np.abs(np.diff(keys, prepend=np.inf)) <= ROUNDING * np.abs(keys)
    lead = np.maximum.accumulate(np.where(follows, 0, np.arange(rows.size)))
    follows &= lengths[rows] == lengths[rows[lead]]
    lead = lead[follows]
    followers, leaders, ratios = rows[follows], rows[lead], firsts[follows] / firsts[lead]

    # Equal keys are only a hint, so compare the entries.
    own, theirs = matrix[followers], matrix[leaders]
    owners = entry_rows(own)
    unequal = np.abs(own.data - ratios[owners] * theirs.data) > ROUNDING * np.abs(own.data)
    confirmed = np.ones(followers.size, bool)
    confirmed[owners[unequal | (own.indices != theirs.indices)]] = False
    return followers[confirmed], leaders[confirmed], ratios[confirmed]
