"""Separable functions that are linear on each side of one kink."""

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.functions.base import Sublinear
from nonsmooth_jax.sets.parameters import NON_NEGATIVE, entrywise, parameter, total
from nonsmooth_jax.sets.scalar import clamp, soft_threshold


class Zero(Sublinear):
    """The function 0, whose prox is the identity."""

    separable = True

    def _value(self, x: PyTree) -> Array:
        return jnp.zeros((), tree.dtype(x))

    def _prox(self, x: PyTree, step: PyTree) -> PyTree:
        return x

    def _project_dual(self, y: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, y)


class L1(Sublinear):
    """`sum(weight * |x|)`."""

    weight: PyTree = parameter(NON_NEGATIVE, 1.0)
    separable = True

    def _value(self, x: PyTree) -> Array:
        return total(entrywise(lambda v, w: w * jnp.abs(v), x, weight=self.weight))

    def _prox(self, x: PyTree, step: PyTree) -> PyTree:
        return entrywise(lambda v, w, t: soft_threshold(v, t * w), x, weight=self.weight, step=step)

    def _project_dual(self, y: PyTree) -> PyTree:
        return entrywise(lambda v, w: clamp(v, -w, w), y, weight=self.weight)
