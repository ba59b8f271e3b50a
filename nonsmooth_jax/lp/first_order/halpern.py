"""The iteration: `z <- λ (2 T(z) - z) + (1 - λ) z₀`, with `T` one PDHG step and `λ = k / (k + 1)`.

The steps are vectors, so the program itself is never scaled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array, ArrayLike
from nonsmooth_jax.lp.model import LinearProgram


class Pair(NamedTuple):
    """One vector over the variables and one over the rows, of JAX or on the host."""

    x: ArrayLike
    y: ArrayLike


def difference(first: Pair, second: Pair) -> Pair:
    """`first - second`."""
    return Pair(first.x - second.x, first.y - second.y)


def iterate(
    lp: LinearProgram, steps: Pair, anchor: Pair, reflected: Pair, done: Array, count: Array
) -> tuple[Pair, Pair, Array]:
    """Run `count` more iterations, at least one, of an epoch that has had `done`.

    Returns:
        `2 T(z) - z` and `T(z) - z` at the last `z`, and the fixed-point error at the first and
        at the last.
    """

    def pull(k: Array, point: Pair) -> Pair:
        share = k.astype(lp.dtype) / (k + 1).astype(lp.dtype)
        return tree.add_scaled(anchor, share, difference(point, anchor))

    def reflect(k: Array, previous: Pair) -> Pair:
        x, y = pull(k, previous)
        x_next = jnp.clip(x - steps.x * (lp.c - lp.A.rmatvec(y)), lp.lower, lp.upper)
        x_reflected = 2 * x_next - x
        level = lp.A.matvec(x_reflected)
        y_next = jnp.maximum(y + steps.y * (lp.row_lower - level), 0)
        y_next += jnp.minimum(y + steps.y * (lp.row_upper - level), 0)
        return Pair(x_reflected, 2 * y_next - y)

    def stretch(carry: tuple[Pair, Pair], span: Array) -> tuple[tuple[Pair, Pair], Array]:
        before, movement = carry
        after = jax.lax.fori_loop(span[0], span[1], reflect, before)

        def measure() -> tuple[Pair, Array]:
            moved = tree.scale(difference(after, pull(span[0], before)), 0.5)
            return moved, _fixed_point_error(lp, steps, moved)

        unmeasured = movement, jnp.zeros((), lp.dtype)
        movement, error = jax.lax.cond(span[1] == span[0] + 1, measure, lambda: unmeasured)
        return (after, movement), error

    # The first iteration, the middle ones and the last share one compiled loop.
    ends = done + jnp.stack([0 * count, jnp.minimum(count - 1, 1), count - 1, count])
    spans = jnp.stack([ends[:-1], ends[1:]], axis=1)
    (reflected, movement), errors = jax.lax.scan(stretch, (reflected, reflected), spans)
    return reflected, movement, errors[::2]


def _fixed_point_error(lp: LinearProgram, steps: Pair, moved: Pair) -> Array:
    """The length of `T(z) - z` in the norm in which `T` is firmly nonexpansive."""
    coupling = moved.y / steps.y + 2 * lp.A.matvec(moved.x)
    square = tree.vdot(moved, Pair(moved.x / steps.x, coupling))
    return jnp.sqrt(jnp.maximum(square, 0))
