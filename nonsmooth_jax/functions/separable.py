"""The base of functions that are a sum of one formula over the entries."""

import dataclasses
from typing import Any

import jax

from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.functions.base import Function
from nonsmooth_jax.sets.box import within
from nonsmooth_jax.sets.parameters import spread, total

Bounds = tuple[Scalar, Scalar] | None


class Separable(Function):
    """A subclass gives formulas for one array, in which its parameters have that array's shape."""

    separable = True

    def _value_at(self, v: Array) -> Array:
        raise NotImplementedError

    def _prox_at(self, v: Array, step: Array) -> Array:
        raise NotImplementedError

    def _conjugate_at(self, y: Array) -> Array:
        raise NotImplementedError

    def _conjugate_prox_at(self, y: Array, step: Array) -> Array:
        raise NotImplementedError

    def _bounds(self) -> Bounds:
        """The ends of the domain, or None for the whole line."""
        return None

    def _conjugate_bounds(self) -> Bounds:
        return None

    def _each(self, formula: str, *points: PyTree, like: PyTree = None) -> list[Any]:
        """Call the named method on each leaf, with the parameters that belong to that leaf."""
        like = points[0] if points else like
        names = [field.name for field in dataclasses.fields(self)]
        own = {name: jax.tree.leaves(spread(name, getattr(self, name), like)) for name in names}
        arrays = [jax.tree.leaves(point) for point in points]
        return [
            getattr(self.replace(**{name: own[name][i] for name in names}), formula)(
                *(leaves[i] for leaves in arrays)
            )
            for i in range(len(jax.tree.leaves(like)))
        ]

    def _within(self, bounds: str, x: PyTree, tol: Scalar) -> Array | bool:
        ends = self._each(bounds, like=x)
        if ends[0] is None:
            return True
        lower, upper = map(list, zip(*ends, strict=True))
        return within(jax.tree.leaves(x), lower, upper, tol)

    def _value(self, x: PyTree) -> Array:
        return total(self._each("_value_at", x))

    def _in_domain(self, x: PyTree, tol: Scalar) -> Array | bool:
        return self._within("_bounds", x, tol)

    def _prox(self, x: PyTree, step: PyTree) -> PyTree:
        return jax.tree.unflatten(
            jax.tree.structure(x), self._each("_prox_at", x, spread("step", step, x))
        )

    def _conjugate_value(self, y: PyTree) -> Array:
        return total(self._each("_conjugate_at", y))

    def _in_conjugate_domain(self, y: PyTree, tol: Scalar) -> Array | bool:
        return self._within("_conjugate_bounds", y, tol)

    def _conjugate_prox(self, y: PyTree, step: PyTree) -> PyTree:
        leaves = self._each("_conjugate_prox_at", y, spread("step", step, y))
        return jax.tree.unflatten(jax.tree.structure(y), leaves)
