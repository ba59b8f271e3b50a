"""Dense, sparse and matrix-free operators, and their norms."""

from nonsmooth_jax.linalg.convert import as_operator
from nonsmooth_jax.linalg.matrix_free import MatrixFreeOperator
from nonsmooth_jax.linalg.norms import operator_norm
from nonsmooth_jax.linalg.operator import DenseOperator, Operator
from nonsmooth_jax.linalg.sparse import SparseOperator

__all__ = [
    "DenseOperator",
    "MatrixFreeOperator",
    "Operator",
    "SparseOperator",
    "as_operator",
    "operator_norm",
]
