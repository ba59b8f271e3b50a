"""A first-order search for the point of a subdifferential that is nearest to a target.

Accelerated gradient descent runs on `f'(x; d) - <target, d>` with its kinks rounded off. Each
gradient on the way is a point of the set, less the target. They converge to the shortest one, even
when the function is unbounded below and `d` runs off to infinity.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.linalg.nearest_point import Generator, rounding_error

_PATIENCE = 100
_BOUND_EVERY = 8


class _Descent(NamedTuple):
    d: Array
    ahead: Array
    last_ahead: Array
    last_gradient: Array
    last_length: Array
    curvature: Array
    momentum: Array
    best: Generator
    lower: Array
    idle: Array
    steps: Array


def descend(
    rounded: Callable[[Array], tuple[Generator, Array]],
    normal: Callable[[Array], Array],
    bound: Callable[[Array], Array],
    target: Array,
    start: Generator,
    scale: Array,
    goal: Array | None,
    max_steps: Array | int,
) -> tuple[Generator, Array]:
    """FISTA over the feasible directions, with restarts and a step size from secants.

    Returns the best point, as an offset from the target, and the best lower bound on its length.
    """
    rounding = rounding_error(scale)

    def running(state: _Descent) -> Array:
        upper = tree.norm(state.best.vector)
        undecided = upper - state.lower > rounding
        if goal is not None:
            undecided &= (upper > goal) & (state.lower <= goal)
        return undecided & (state.idle < _PATIENCE) & (state.steps < max_steps)

    def step(state: _Descent) -> _Descent:
        point, sound = rounded(state.ahead)
        gradient = point.vector - target
        offset = gradient + normal(-gradient)
        length, upper = tree.norm(offset), tree.norm(state.best.vector)
        # The length stops falling long before the point stops improving, so prefer later points.
        better = sound & (length <= upper + rounding / 4)
        best = tree.where(better, point._replace(vector=offset), state.best)
        due = (state.steps % _BOUND_EVERY == 0) | (state.steps < _BOUND_EVERY // 2)
        lower = jax.lax.cond(due, lambda: bound(best.vector), lambda: state.lower)

        change, move = gradient - state.last_gradient, state.ahead - state.last_ahead
        size = tree.norm(change)
        secant = size / tree.vdot(change / size, move)
        trusted = (size > 64 * rounding) & (secant > 0) & jnp.isfinite(secant)
        curvature = jnp.maximum(state.curvature, jnp.where(trusted, secant, 0))
        # Until a curvature is seen, take steps that start well inside the rounded zone and grow.
        cautious = 1e-3 * 2.0 ** jnp.minimum(state.steps, 40).astype(scale.dtype)
        cautious /= tree.max_abs(offset)
        # A step that was far too long is taken again: d would be slow to come back.
        again = (curvature > 2 * state.curvature) & (state.curvature > 0)
        base, gradient = tree.where(
            again, (state.last_ahead, state.last_gradient), (state.ahead, gradient)
        )
        d = base - gradient * jnp.where(curvature > 0, 1 / curvature, cautious)
        d -= normal(d)
        overshot = length > state.last_length + rounding / 4
        restart = (curvature > 1.5 * state.curvature) | (curvature == 0) | overshot
        momentum = jnp.where(restart, 0, state.momentum + 1)
        progress = (length < upper - rounding) | (lower > state.lower + rounding)
        idle = jnp.where(progress, 0, state.idle + 1)
        return _Descent(
            d=d,
            ahead=d + momentum / (momentum + 3) * (d - state.d),
            last_ahead=base,
            last_gradient=gradient,
            last_length=length,
            curvature=curvature,
            momentum=momentum,
            best=best,
            lower=jnp.fmax(state.lower, lower),
            idle=jnp.where(sound, idle, _PATIENCE),
            steps=state.steps + 1,
        )

    origin, zero, count = jnp.zeros_like(target), jnp.zeros_like(scale), jnp.zeros((), jnp.int32)
    state = _Descent(origin, origin, origin, origin, zero, zero, zero, start, zero, count, count)
    state = jax.lax.while_loop(running, step, state)
    return state.best, state.lower
