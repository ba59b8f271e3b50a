"""The time and the memory that the interior-point method would take."""

import numpy as np

from nonsmooth_jax.core.checks import is_concrete
from nonsmooth_jax.core.memory import shortfall
from nonsmooth_jax.linalg.operator import MatrixOperator, Operator
from nonsmooth_jax.linalg.sparse import SparseOperator
from nonsmooth_jax.lp.barrier.normal_equations import keeps_rows

# The normal matrix, its factor and a copy that XLA may make of each.
_DENSE_COPIES = 4
# What a step spends on each of these, in the time of one flop of a large Cholesky factorisation.
_PER_FACTOR_ENTRY, _PER_PAIR, _PER_NONZERO, _PER_LEVEL = 2000, 250, 1000, 8000


def refusal(A: Operator) -> str | None:
    """Why the method cannot take this matrix, if it cannot."""
    if not isinstance(A, MatrixOperator):
        return "needs the entries of A, which a matrix-free operator does not have"
    side = min(A.shape)
    needed = _DENSE_COPIES * side**2 * A.dtype.itemsize
    return shortfall(needed, f"a dense {side} by {side} factor")


def step_work(A: Operator) -> float:
    """The time of one step, in flops of dense arithmetic."""
    side, other = sorted(A.shape)
    work = side**3 / 3 + _PER_FACTOR_ENTRY * side**2 + _PER_LEVEL * (side + other)
    if not isinstance(A, SparseOperator):
        return work + 2.0 * side**2 * other + _PER_NONZERO / 4 * side * other
    if is_concrete(A):
        lines, _, values = (A.by_columns if keeps_rows(A.shape) else A.by_rows).entries(np)
        pairs = float(np.sum(np.bincount(lines[values != 0]) ** 2.0)) / 2
    else:
        pairs = A.stored**2 / max(other, 1)
    return work + _PER_PAIR * pairs + _PER_NONZERO * A.stored
