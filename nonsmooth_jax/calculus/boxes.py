"""The point nearest to a target, for a set that is a box or may be one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.linalg.nearest_point import Generator

Vertex = Callable[[Array], Generator]


def clip_to_box(vertex: Vertex, target: Array) -> Array:
    """The offset from the target to the nearest point of a set that is known to be a box."""
    low, high = _ends(vertex, target)
    # The ends are the wrong way round only at a concave kink, where the steeper one counts.
    steeper = jnp.where(jnp.abs(low) > jnp.abs(high), low, high)
    return jnp.where(low > high, steeper, jnp.clip(0, low, high))


def mix_corners(vertex: Vertex, target: Array) -> Generator:
    """The offset to a point of any set. If the set is a box, that point is the nearest one.

    In a box, each entry of the nearest point lies some fraction of the way from one end to the
    other. The k-th binary digits of these fractions pick a corner, which gets the weight `2**-k`.
    """
    low, high = _ends(vertex, target)
    digits = jnp.finfo(target.dtype).nmant

    def add(carry: tuple[Array, Generator], weight: Array) -> tuple[tuple[Array, Generator], None]:
        fractions, total = carry
        upper = fractions >= 0.5
        corner = vertex(jnp.where(upper, 1, -1).astype(target.dtype))
        return (2 * fractions - upper, tree.add_scaled(total, weight, corner)), None

    fractions = jnp.where(high > low, jnp.clip(low / (low - high), 0, 1), 0)
    weights = 0.5 ** jnp.minimum(jnp.arange(1, digits + 2, dtype=target.dtype), digits)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(vertex, target))
    (_, total), _ = jax.lax.scan(add, (fractions, nothing), weights)
    return total._replace(vector=total.vector - target)


def _ends(vertex: Vertex, target: Array) -> Array:
    sides = jnp.array([-1, 1], target.dtype)
    return jax.lax.map(lambda side: vertex(jnp.full_like(target, side)).vector - target, sides)
