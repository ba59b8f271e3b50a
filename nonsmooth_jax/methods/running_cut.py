"""The weighted mean of a subgradient method's cuts, which is its certificate."""

from typing import Any

import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.methods.cuts import Cut, certify, prox_cut
from nonsmooth_jax.methods.localization.domain import Domain
from nonsmooth_jax.methods.protocol import Report, scalar
from nonsmooth_jax.sets import ConvexSet


def no_cut(x: PyTree) -> Cut:
    """The zero function, to begin a sum with."""
    return Cut(x, scalar(x, 0), tree.zeros_like(x))


def blend(old: Cut, keep: Array, new: Cut, add: Array) -> Cut:
    """`keep * old + add * new`, anchored where `new` is."""
    slope = tree.add_scaled(tree.scale(old.slope, keep), add, new.slope)
    return Cut(new.anchor, keep * old.at(new.anchor) + add * new.height, slope)


def least_value(cut: Cut, constraint: ConvexSet | None) -> Array:
    """The minimum of a cut over the set, less rounding; `-inf` if there is none."""
    domain = Domain(constraint, cut.anchor)
    fall = domain.descent(domain.flatten(cut.slope), domain.flatten(cut.anchor))
    return cut.height - fall - 4 * jnp.finfo(fall.dtype).eps * (jnp.abs(cut.height) + fall)


def report_on(x: PyTree, value: Array, cut: Cut, indicator: Any, step: Array) -> Report:
    """What a cut proves about `x`, with the set's normal found by a projected step."""
    free = tree.add_scaled(x, -step, cut.slope)
    return certify(x, value, [cut, prox_cut(indicator, free, indicator.prox(free, 1.0), step)])
