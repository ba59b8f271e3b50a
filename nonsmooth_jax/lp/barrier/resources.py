"""The time and the memory that the interior-point method would take."""

import weakref

import numpy as np

from nonsmooth_jax.core.checks import is_concrete
from nonsmooth_jax.core.memory import shortfall
from nonsmooth_jax.linalg.operator import MatrixOperator, Operator
from nonsmooth_jax.linalg.sparse import SparseOperator
from nonsmooth_jax.lp.barrier.normal_equations import keeps_rows
from nonsmooth_jax.lp.barrier.ordering import Ordering, count_pairs, order
from nonsmooth_jax.lp.barrier.padding import LARGEST_PADDED

# The normal matrix, its factor and a copy that XLA may make of each.
_DENSE_COPIES = 4
# What a step spends on each of these, in the time of one flop of a large Cholesky factorisation.
_PER_FACTOR_ENTRY, _PER_NONZERO, _PER_LEVEL = 2000, 1000, 8000
# A sparse factor's products are listed in advance. A dense one's are looked up at every step.
_PER_LISTED_PAIR, _PER_PAIR = 250, 4000
# The factor's entries are addressed by 32-bit integers.
_LARGEST_CORE = 45_000

# The choice of a method and the method itself both ask for a matrix's ordering.
_orderings: weakref.WeakKeyDictionary[Operator, Ordering | None] = weakref.WeakKeyDictionary()


def ordering_of(A: Operator) -> Ordering | None:
    """How to factor the shorter side of a concrete matrix, or `None` for a dense factor."""
    if not isinstance(A, SparseOperator) or min(A.shape) <= LARGEST_PADDED:
        return None
    if A not in _orderings:
        found = order((A if keeps_rows(A.shape) else A.T).to_scipy())
        _orderings[A] = found if found and found.core.size <= _LARGEST_CORE else None
    return _orderings[A]


def refusal(A: Operator, ordering: Ordering | None) -> str | None:
    """Why the method cannot take this matrix, if it cannot."""
    if not isinstance(A, MatrixOperator):
        return "needs the entries of A, which a matrix-free operator does not have"
    side = min(A.shape) if ordering is None else ordering.core.size
    needed = _DENSE_COPIES * side**2 * A.dtype.itemsize
    return shortfall(needed, f"a dense {side} by {side} factor")


def step_work(A: Operator, ordering: Ordering | None) -> float:
    """The time of one step, in flops of dense arithmetic."""
    side, other = sorted(A.shape)
    core, updates = (side, 0) if ordering is None else (ordering.core.size, ordering.updates)
    work = core**3 / 3 + _PER_FACTOR_ENTRY * core**2 + _PER_LEVEL * (side + other)
    if not isinstance(A, SparseOperator):
        return work + 2.0 * side**2 * other + _PER_NONZERO / 4 * side * other
    if is_concrete(A):
        lines, _, values = (A.by_columns if keeps_rows(A.shape) else A.by_rows).entries(np)
        pairs = count_pairs(np.bincount(lines[values != 0]))
    else:
        pairs = A.stored**2 / max(other, 1)
    per_pair = _PER_PAIR if ordering is None else _PER_LISTED_PAIR
    return work + per_pair * (pairs + updates) + _PER_NONZERO * A.stored
