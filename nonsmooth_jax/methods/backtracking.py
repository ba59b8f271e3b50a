"""Finding a step size for a smooth function whose Lipschitz constant is unknown."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.methods.protocol import Query

_MAX_TRIALS = 60
_GROWTH = 1.15


class Trial(NamedTuple):
    """A point that was tried.

    Attributes:
        step_size: The step size `t` that gave it.
        point: The point.
        value: The smooth function there.
        strain: `t` times the curvature met on the way. The trial is sound if this is at most 1,
            and it is exactly 1 where rounding hides the curvature.
    """

    step_size: Array
    point: PyTree
    value: Array
    strain: Array

    def grown(self) -> Array:
        """The step size to try next: larger if there was room."""
        factor = jnp.where(self.strain < 0.01, 2, jnp.where(self.strain < 1 / _GROWTH, _GROWTH, 1))
        return jnp.minimum(self.step_size * factor, jnp.finfo(self.value.dtype).max ** 0.75)


def first_step_size(query: Query) -> Array:
    """A step as long as the point itself, which makes no assumption on the objective's scale."""
    slope = tree.norm(query.direction)
    length = jnp.maximum(tree.norm(query.params), 1)
    return jnp.where(slope > 0, length / jnp.where(slope > 0, slope, 1), 1)


def backtrack(query: Query, propose: Callable[[Array], PyTree], step_size: Array) -> Trial:
    """Shrink `t` until `y = propose(t)` has `f(y) <= f(x) + <g, y - x> + ‖y - x‖² / 2t`."""
    value_fn, eps = query.value_fn, jnp.finfo(query.value.dtype).eps
    assert value_fn is not None
    size_squared = tree.vdot(query.params, query.params)

    def attempt(carry: tuple[Array, Trial]) -> tuple[Array, Trial]:
        count, last = carry
        shrink = jnp.clip(jnp.nan_to_num(1 / last.strain, nan=0.0), 0.1, 0.5)
        step = jnp.where(count == 0, last.step_size, shrink * last.step_size)
        point = propose(step)
        value = jnp.asarray(value_fn(point), query.value.dtype)
        move = tree.sub(point, query.params)
        bend = value - query.value - tree.vdot(query.grad, move)
        allowed = tree.vdot(move, move) / (2 * step)
        # The second term covers a value that is small only because large terms cancel.
        noise = 4 * eps * jnp.abs(query.value) + eps * size_squared / step
        hidden = (allowed <= noise) & (bend <= allowed + noise)
        return count + 1, Trial(step, point, value, jnp.where(hidden, 1, bend / allowed))

    def unsound(carry: tuple[Array, Trial]) -> Array:
        count, last = carry
        hopeful = (count < _MAX_TRIALS) & jnp.isfinite(query.value)
        return (count == 0) | (~(last.strain <= 1) & hopeful)

    untried = Trial(step_size, query.params, query.value, jnp.ones_like(query.value))
    return jax.lax.while_loop(unsound, attempt, (jnp.zeros((), jnp.int32), untried))[1]


def choose_step(
    query: Query, propose: Callable[[Array], PyTree], fixed: Array | float | None, last: Array
) -> Trial:
    """Take the `fixed` step, or backtrack from the `last` one (zero before the first)."""
    if fixed is None:
        return backtrack(query, propose, jnp.where(last > 0, last, first_step_size(query)))
    step = jnp.where(fixed > 0, fixed, jnp.nan).astype(query.value.dtype)
    point = propose(step)
    value = jnp.nan if query.value_fn is None else query.value_fn(point)
    return Trial(step, point, jnp.asarray(value, step.dtype), jnp.ones_like(step))
