"""Operators applied to points of any structure, which are flattened to fit."""

from jax.flatten_util import ravel_pytree

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import PyTree
from nonsmooth_jax.linalg.operator import Operator


def reshape(x: PyTree, like: PyTree) -> PyTree:
    """The entries of `x`, in the structure of `like`."""
    return ravel_pytree(like)[1](ravel_pytree(x)[0])


def forward(A: Operator, x: PyTree) -> PyTree:
    """`A x`, in the dtype of `x`."""
    if tree.size(x) != A.shape[1]:
        raise ValueError(f"x has {tree.size(x)} entries, but the matrix has {A.shape[1]} columns")
    A = A.astype(tree.dtype(x))
    return A.matvec(reshape(x, A.input_zeros()))


def backward(A: Operator, y: PyTree, like: PyTree) -> PyTree:
    """`A.T y`, in the structure of `like`."""
    return reshape(A.astype(tree.dtype(y)).rmatvec(y), like)
