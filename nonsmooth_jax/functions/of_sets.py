"""Functions made from a set."""

import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.functions.base import Function, positive_steps
from nonsmooth_jax.functions.piecewise_linear import Zero
from nonsmooth_jax.sets.base import ConvexSet


class OfSet(Function):
    """A function that is defined by `set`."""

    set: ConvexSet

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.set, ConvexSet):
            raise ValueError(f"set must be a ConvexSet, but is a {type(self.set).__name__}")

    def _valid(self, x: PyTree) -> Array:
        return super()._valid(x) & self.set._valid(x)


class Indicator(OfSet):
    """0 on `set` and `inf` outside it. The prox is the projection."""

    @property
    def separable(self) -> bool:
        return self.set.separable

    def _value(self, x: PyTree) -> Array:
        return jnp.zeros((), tree.dtype(x))

    def _in_domain(self, x: PyTree, tol: Scalar) -> Array:
        return self.set._contains(x, tol)

    def _prox(self, x: PyTree, step: PyTree) -> PyTree:
        return self.set._project(x)

    def _prox_diagonal(self, x: PyTree, steps: PyTree) -> PyTree:
        direct = self.set._project_diagonal(x, positive_steps(steps))
        return super()._prox_diagonal(x, steps) if direct is None else direct

    def _conjugate_value(self, y: PyTree) -> Array:
        return self.set._support(y)


def as_function(penalty: Function | ConvexSet | None) -> Function:
    """A function as it is, the indicator of a set, or `Zero()` for None."""
    if penalty is None:
        return Zero()
    if isinstance(penalty, ConvexSet):
        return Indicator(penalty)
    if not isinstance(penalty, Function):
        raise ValueError(
            "expected an object from nonsmooth_jax.functions or nonsmooth_jax.sets, such as "
            f"L1(0.1), but got {penalty!r}"
        )
    return penalty
