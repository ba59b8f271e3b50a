"""Which rows of a sparse normal matrix to eliminate before the rest is factored as a dense core.

This is minimum degree with multiple elimination, on the host. Each level takes many rows of low
degree of which no two are neighbours, so that both the search and the arithmetic work on arrays.

Reference: Liu, "Modification of the minimum-degree algorithm by multiple elimination", 1985.
"""

from typing import Any, NamedTuple

import numpy as np

# The updates and the products are listed one by one, so this bounds the memory at about 0.5 GB.
MOST_LISTED = 2e7
# A dense factor of this side costs no more than the rest of a step.
_SMALL_CORE = 200
# A level reads the whole graph, which a row that leaves the core must be worth.
_ENTRIES_PER_ROW_SAVED = 100
_CHOICES = 3


class Level(NamedTuple):
    """Rows that are eliminated together.

    Attributes:
        pivots: The rows.
        degrees: How many neighbours each has left at that time.
        neighbours: Those of each pivot in turn.
    """

    pivots: np.ndarray
    degrees: np.ndarray
    neighbours: np.ndarray


class Ordering(NamedTuple):
    """The levels, first to last, and the rows that remain."""

    levels: list[Level]
    core: np.ndarray

    @property
    def updates(self) -> float:
        """The number of multiplications that the levels take."""
        return sum(count_pairs(level.degrees) for level in self.levels)


def count_pairs(lengths: np.ndarray) -> float:
    """The unordered pairs within groups of these lengths, each member with itself included."""
    return float(np.sum(lengths * (lengths + 1.0)) / 2)


def order(K: Any) -> Ordering | None:
    """An ordering of `K Kᵀ` for a SciPy matrix, or `None` if that is better treated as dense."""
    import scipy.sparse

    pattern = K.astype(bool).tocsc()
    listed = count_pairs(np.diff(pattern.indptr))
    if listed > MOST_LISTED / 2:
        return None
    rows, levels = np.arange(K.shape[0]), []
    graph = (pattern @ pattern.T + scipy.sparse.identity(rows.size, bool)).tocsr()
    rng = np.random.default_rng(0)
    while rows.size > _SMALL_CORE:
        chosen = _independent_rows(graph, rng)[: rows.size - 1]
        rest = np.delete(np.arange(rows.size), chosen)
        block = graph[chosen][:, rest]
        degrees = np.diff(block.indptr)
        listed += count_pairs(degrees)
        saved = chosen.size * rows.size * _ENTRIES_PER_ROW_SAVED
        if listed > MOST_LISTED or saved < graph.nnz:
            break
        levels.append(Level(rows[chosen], degrees, rows[rest[block.indices]]))
        graph, rows = graph[rest][:, rest] + block.T.tocsr() @ block, rows[rest]
    return Ordering(levels, rows) if rows.size < 0.9 * K.shape[0] else None


def _independent_rows(graph: Any, rng: np.random.Generator) -> np.ndarray:
    """Rows of low degree, no two of them neighbours. The graph has its whole diagonal."""
    degrees = np.diff(graph.indptr)
    # Beyond an eighth of the side, a row's scattered updates cost more than its place in the core.
    limit = min(max(2 * degrees.min(), np.quantile(degrees, 0.2)), degrees.size / 8)
    candidates = np.flatnonzero(degrees <= limit)
    if not candidates.size:
        return candidates
    among = graph[candidates][:, candidates]
    scores = degrees[candidates] + rng.permutation(candidates.size) / candidates.size
    chosen = np.zeros(candidates.size, bool)
    for _ in range(_CHOICES):
        lowest = np.minimum.reduceat(scores[among.indices], among.indptr[:-1])
        chosen |= (scores == lowest) & (scores < np.inf)
        scores[among @ chosen] = np.inf
    return candidates[chosen]
