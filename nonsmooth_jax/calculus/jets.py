"""One-sided expansions of an array along a ray."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.types import Array


class Jet(NamedTuple):
    """An array at `x + side * t * d`, as `t` falls to 0.

    For each order `p`, it is `value + side * tangent * t + term * t**p + o(t**p)`.
    A tangent or term is NaN where no such expansion is known. With `side` kept out of the tangent,
    the two sides share all work up to the first kink.

    Attributes:
        value: The limit.
        tangent: None if the array is constant.
        terms: One for each order, or None if all are zero.
    """

    value: Array
    tangent: Array | None = None
    terms: tuple[Array, ...] | None = None

    @property
    def slope(self) -> Array:
        """The tangent, as an array."""
        return jnp.zeros_like(self.value) if self.tangent is None else self.tangent

    def term(self, index: int) -> Array:
        """One term, as an array."""
        return jnp.zeros_like(self.value) if self.terms is None else self.terms[index]


def linear(function: Callable[..., Array], *jets: Jet) -> Jet:
    """Apply a function that moves and adds entries to every coefficient."""
    value = function(*(jet.value for jet in jets))
    if all(jet.tangent is None for jet in jets):
        return Jet(value)
    count = max(len(jet.terms or ()) for jet in jets)
    terms = tuple(function(*(jet.term(index) for jet in jets)) for index in range(count))
    return Jet(value, function(*(jet.slope for jet in jets)), terms or None)


def broadcast(jets: list[Jet]) -> list[Jet]:
    """The jets in their common shape."""
    shape = jnp.broadcast_shapes(*(jnp.shape(jet.value) for jet in jets))
    return jax.tree.map(lambda array: jnp.broadcast_to(array, shape), jets)


def choose(mask: Array, first: Jet, second: Jet) -> Jet:
    """`first` where the mask holds, else `second`."""
    return linear(lambda a, b: jnp.where(mask, a, b), first, second)


def difference(first: Jet, second: Jet) -> Jet:
    """`first - second`, for deciding between them: it carries no derivative."""
    gap = linear(jnp.subtract, *jax.lax.stop_gradient((first, second)))
    return gap._replace(value=jnp.where(first.value == second.value, 0, gap.value))


def unknown_where(mask: Array, coefficient: Array) -> Array:
    """Mark entries as unknown, in a way that keeps NaN out of the backward pass."""
    return jnp.where(mask, jnp.nan, coefficient)


def known_part(coefficient: Array) -> Array:
    """The coefficient with 0 for its unknown entries."""
    return jnp.where(jnp.isnan(coefficient), 0, coefficient)
