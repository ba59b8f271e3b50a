"""Intersections, by Dykstra's method."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.derivatives import undefined_derivative
from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.sets.arithmetic import normalised, settle, with_value
from nonsmooth_jax.sets.base import ConvexSet
from nonsmooth_jax.sets.fixed_point import fixed_point
from nonsmooth_jax.sets.parameters import every, finish


def dykstra(projections: Sequence[Callable[[PyTree], PyTree]], x: PyTree) -> PyTree:
    """Project on the intersection of several sets.

    For two sets Dykstra's method is proximal gradient on the dual problem, and so can be
    accelerated (Chambolle and Pock, 2015). With more, all but the last are updated at once.
    """
    v, restore = ravel_pytree(x)
    *others, last = (lambda w, f=f: ravel_pytree(f(restore(w)))[0] for f in projections)

    def primal(increments: Array) -> Array:
        return last(v - jnp.mean(increments, axis=0))

    def update(increments: Array) -> Array:
        shifted = increments + primal(increments)
        return shifted - jnp.stack([f(w) for f, w in zip(others, shifted, strict=True)])

    start = jnp.zeros((len(others), v.size), v.dtype)
    return restore(primal(fixed_point(update, start, tree.norm(v), momentum=True)))


class Intersection(ConvexSet):
    """The points that lie in all of two or more sets. `tol` applies to each set.

    The projection is iterative, runs to working precision, and lies exactly in the last set, so
    put there the one that must hold exactly. It is NaN if the sets do not meet. The normal cone is
    the sum of the sets' own, which is right for polyhedra and where the relative interiors meet.

    Examples:
        >>> from nonsmooth_jax.sets import Intersection, L2Ball, NonNegative
        >>> print(Intersection(L2Ball(1.0), NonNegative()).project([3.0, -1.0, 4.0]))
        [0.6 0.  0.8]
    """

    sets: tuple[ConvexSet, ...]

    def __init__(self, *sets: ConvexSet) -> None:
        if len(sets) < 2 or not all(isinstance(part, ConvexSet) for part in sets):
            raise ValueError("Intersection takes two or more sets, each as its own argument")
        self._set(sets=sets)

    def _valid(self, x: PyTree) -> Array:
        return every([part._valid(x) for part in self.sets])

    def _relative_error(self, x: PyTree) -> float:
        return 4 * sum(part._relative_error(x) for part in self.sets)

    def _contains(self, x: PyTree, tol: Scalar) -> Array:
        tol = tol + self._rounding_error(x)
        return every([part._contains(x, tol) for part in self.sets])

    def _dykstra(self, x: PyTree) -> PyTree:
        return dykstra([part._project for part in self.sets], x)

    def _project(self, x: PyTree) -> PyTree:
        first = self._dykstra(x)
        # That is feasible to rounding in x, and this to rounding in the answer.
        fixed, near = jax.lax.stop_gradient((self, first))
        second = fixed._dykstra(near)
        has_origin = fixed._contains(tree.zeros_like(x), 0.0)
        second = tree.where(has_origin, settle(near, second), second)
        return finish(with_value(first, second), fixed._contains(second, 0.0), x)

    def _project_normal(self, x: PyTree, v: PyTree, tol: Scalar) -> PyTree:
        tol = tol + self._rounding_error(x)

        def onto_tangent_cone(part: ConvexSet, w: PyTree) -> PyTree:
            return tree.sub(w, part._project_normal(x, w, tol))

        return tree.sub(v, dykstra([functools.partial(onto_tangent_cone, s) for s in self.sets], v))

    def _far_point(self, d: PyTree) -> PyTree:
        """A point whose projection maximises `<d, z>`, by proximal steps of growing length.

        The steps stop when they no longer move the point, or when they are so long that rounding
        matters as much as stopping does, at a relative error near `sqrt(eps)`.
        """
        eps = float(jnp.finfo(tree.dtype(d)).eps)
        longest = math.ceil(math.log(eps**-0.5, 4))
        direction = normalised(d)

        def step(state: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            z, _, size, _, count = state
            size = jnp.maximum(size, tree.norm(z))
            length = jnp.where(size > 0, size, 1) * 4 ** jnp.minimum(count, longest)
            far = tree.add_scaled(z, length, direction)
            moved = self._dykstra(far)
            progress = tree.norm(tree.sub(moved, z)) / length
            enough = jnp.where(count < longest, self._relative_error(d), 4 * eps**0.5)
            return moved, far, size, (progress <= enough) & (count > 0), count + 1

        zero = jnp.zeros((), tree.dtype(d))
        start = (tree.zeros_like(d), d, zero, jnp.array(False), zero)
        _, far, _, done, _ = jax.lax.while_loop(lambda s: ~s[3] & (s[4] < longest + 3), step, start)
        return finish(far, done, d)

    def _maximizer(self, d: PyTree) -> PyTree:
        fixed, direction = jax.lax.stop_gradient((self, d))
        return self._project(fixed._far_point(direction))

    def _support(self, d: PyTree) -> Array:
        value = tree.vdot(d, self._maximizer(d))
        return jnp.where(jnp.isnan(value) & tree.all_finite(d), jnp.inf, value)

    def _linear_minimizer(self, d: PyTree) -> PyTree:
        z = jax.lax.stop_gradient(self._maximizer(tree.scale(d, -1)))
        return undefined_derivative(z, (self, d))
