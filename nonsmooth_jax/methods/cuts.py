"""Certificates from cuts: affine functions that lie below the terms of an objective."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.methods.protocol import Query, Report, scalar


class Cut(NamedTuple):
    """The affine function `y -> height + <slope, y - anchor>`."""

    anchor: PyTree
    height: Array
    slope: PyTree

    def at(self, y: PyTree) -> Array:
        """Its value at `y`."""
        return self.height + tree.vdot(self.slope, tree.sub(y, self.anchor))


def oracle_cut(query: Query) -> Cut:
    """The cut that the oracle gave."""
    return Cut(query.params, query.value, query.grad)


def prox_cut(function: Any, before: PyTree, after: PyTree, step: Scalar | PyTree) -> Cut:
    """The cut that `after = function.prox(before, step)` proves. `step` may be one per entry.

    The slope comes from the rounded points, so a step too small to register proves nothing false.
    """
    if not tree.same_structure(step, before):
        step = jax.tree.map(lambda _: step, before)

    def slope(start: Array, end: Array, size: Array) -> Array:
        return (jnp.where(size > 0, start - end, 0) / jnp.where(size > 0, size, 1)).astype(
            end.dtype
        )

    return Cut(after, function(after), jax.tree.map(slope, before, after, step))


def certify(point: PyTree, objective: Array, cuts: Sequence[Cut]) -> Report:
    """Report on a point, given one cut for each term of the objective."""
    slope = jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *(cut.slope for cut in cuts))
    below = sum(cut.at(point) for cut in cuts)
    return Report(
        objective=objective, stationarity=tree.norm(slope), cut_error=jnp.abs(objective - below)
    )


def uncertified(params: PyTree) -> Report:
    """The fields that `certify` fills, before anything is known."""
    names = ("objective", "stationarity", "cut_error")
    unknown: dict[str, Any] = {name: scalar(params, jnp.inf) for name in names}
    return Report(**unknown)


def value_or_nearby(function: Any, x: PyTree, cut: Cut) -> tuple[Array, Array]:
    """A term's value at `x`, and the relative distance from `x` to its domain.

    A splitting method reaches the domain of its second term only in the limit. Until then the
    value is that at the cut's anchor, which is inside.
    """
    value = function(x)
    outside = value == jnp.inf
    distance = relative_distance(x, cut.anchor, floor=1e-3)
    return jnp.where(outside, cut.height, value), jnp.where(outside, distance, 0)


def relative_distance(x: PyTree, y: PyTree, *, floor: float = 0.0) -> Array:
    """The largest difference of an entry, over the largest entry or the `floor`."""
    size = jnp.maximum(tree.max_abs((x, y)), floor)
    return tree.max_abs(tree.sub(x, y)) / jnp.where(size > 0, size, 1)


def unsplit(params: PyTree) -> Report:
    """`uncertified`, with the further fields that a splitting method fills."""
    unknown = scalar(params, jnp.inf)
    return uncertified(params)._replace(infeasibility=unknown, movement=unknown)
