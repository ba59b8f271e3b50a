"""The proximal subproblem: minimise the cutting-plane model plus `‖z‖²/2`, for steps `d = B z`.

With a matrix `B`, the set enters the QP as further rows, called walls. With a diagonal `B`, which
is all that linear memory allows, it enters through its projection.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.linalg.qp import solve_qp
from nonsmooth_jax.methods.localization.domain import Domain

_NEWTON_STEPS = 12
# Newton's method ends when its duality gap is this part of the predicted decrease.
_NEWTON_ACCURACY = 0.05
_LINE_SEARCH_STEPS = 10


class Model(NamedTuple):
    """The rows `slope · d - offset <= share * v`, where `v` is the model's change in value.

    `rows` holds the slopes in `z`, which are `slopes @ B`.
    """

    centre: Array
    slopes: Array
    rows: Array
    offsets: Array
    shares: Array


class Walls(NamedTuple):
    """Halfspaces `normal · y <= level` that hold the set, with their multipliers and idle times."""

    normals: Array
    levels: Array
    weights: Array
    ages: Array


class Solution(NamedTuple):
    """A solved subproblem.

    Attributes:
        weights: The multipliers of the cuts.
        walls: The walls, with their multipliers.
        point: The next point, which is in the set.
        normal: The set's part of the aggregate subgradient.
        normal_error: The most that `normal · (y - centre)` is in the set.
        length: `‖z‖²`.
        complete: False if a wall was missing, and has now been added.
    """

    weights: Array
    walls: Walls
    point: Array
    normal: Array
    normal_error: Array
    length: Array
    complete: Array


def first_walls(domain: Domain, dense: bool) -> Walls:
    """The sides of a box, or empty slots for a set whose walls are found on the way."""
    size, dtype = domain.size, domain.dtype
    count = 2 * size + 6 * domain.is_general if dense and domain.constraint is not None else 0
    normals, levels = jnp.zeros((count, size), dtype), jnp.full(count, jnp.inf, dtype)
    if count and domain.is_box:
        (lower, upper), axes = domain.bounds(), jnp.eye(size, dtype=dtype)
        normals, levels = jnp.concatenate([-axes, axes]), jnp.concatenate([-lower, upper])
    return Walls(normals, levels, jnp.zeros(count, dtype), jnp.zeros(count, jnp.int32))


def solve(domain: Domain, model: Model, metric: Array, weights: Array, walls: Walls) -> Solution:
    """Solve the subproblem from the given multipliers, which must satisfy `shares · w = 1`."""
    if metric.ndim == 2:
        return _solve_with_walls(domain, model, metric, weights, walls)
    return _solve_with_projection(domain, model, metric, weights, walls)


def weighted(weights: Array, offsets: Array) -> Array:
    """`weights · offsets`, where an infinite offset has no weight."""
    return jnp.sum(jnp.where(weights > 0, weights * offsets, 0))


def _solve_with_walls(
    domain: Domain, model: Model, metric: Array, weights: Array, walls: Walls
) -> Solution:
    count = len(weights)
    room = jnp.maximum(walls.levels - dot(walls.normals, model.centre), 0)
    slopes = jnp.concatenate([model.slopes, walls.normals])
    weights = jnp.concatenate([weights, walls.weights])
    rows = model.rows
    if domain.constraint is not None:
        sides = [-metric, metric] if domain.is_box else [dot(walls.normals, metric)]
        rows = jnp.concatenate([rows, *sides])
    # Aggregating before the metric is applied lets the QP refine what the certificate will use.
    weights, z = solve_qp(
        rows,
        jnp.concatenate([model.offsets, room]),
        jnp.concatenate([model.shares, jnp.zeros_like(room)]),
        weights,
        -dot(dot(weights, slopes), metric),
    )
    weights, walls = weights[:count], walls._replace(weights=weights[count:])
    free = model.centre + dot(metric, z)
    point = domain.project(free)
    normal, normal_error = dot(walls.weights, walls.normals), weighted(walls.weights, room)
    solution = Solution(weights, walls, point, normal, normal_error, dot(z, z), jnp.array(True))
    if not domain.is_general:
        return solution

    predicted = solution.length + weighted(weights, model.offsets) + normal_error
    moved = dot(model.slopes, point - model.centre) - model.offsets
    stray = jnp.any(moved > -0.7 * model.shares * predicted)
    normal, level = domain.separate(free, point)
    rounding = 8 * jnp.finfo(domain.dtype).eps * dot(jnp.abs(normal), jnp.abs(free))
    missing = stray & (dot(normal, free) - level > rounding)
    ages = jnp.where(walls.weights > 0, 0, walls.ages + 1)
    slot = missing & (jnp.arange(len(ages)) == jnp.argmax(ages))
    walls = Walls(
        normals=jnp.where(slot[:, None], normal, walls.normals),
        levels=jnp.where(slot, level, walls.levels),
        weights=walls.weights,
        ages=jnp.where(slot, 0, ages),
    )
    return solution._replace(walls=walls, complete=~missing)


def _solve_with_projection(
    domain: Domain, model: Model, metric: Array, weights: Array, walls: Walls
) -> Solution:
    """Newton's method on the dual, whose gradient needs one projection, and Hessian its Jacobian.

    The metric must be a multiple of the identity unless the set is a box.
    """
    rows = model.rows
    identity = jnp.eye(len(weights), dtype=domain.dtype)
    lower, upper = (
        ((bound - model.centre) / metric for bound in domain.bounds())
        if domain.is_box
        else (None, None)
    )

    def confine(z: Array) -> Array:
        if domain.is_general:
            return (domain.project(model.centre + metric * z) - model.centre) / metric
        return jnp.clip(z, lower, upper)

    def hessian(free: Array) -> Array:
        if domain.is_general:
            images = jax.vmap(lambda row: jax.jvp(confine, (free,), (row,))[1])(rows)
            return dot(images, rows.T)
        loose = jnp.where(confine(free) == free, rows, 0)
        return dot(loose, loose.T)

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, _, count = carry
        free = -dot(weights, rows)
        offsets = model.offsets - dot(rows, confine(free))
        start = jnp.zeros_like(weights)
        proposal, _ = solve_qp(
            hessian(free), offsets, model.shares, weights, start, images=identity
        )
        if domain.constraint is None:
            return proposal, jnp.array(True), count + 1
        change = proposal - weights
        move, cost = -dot(change, rows), jnp.sum(jnp.where(change != 0, change * model.offsets, 0))
        length = _first_root(lambda t: -dot(move, confine(free + t * move)) - cost, domain)
        weights = jnp.where(length == 1, proposal, weights + length * change)
        heights = dot(rows, confine(free + length * move)) - model.offsets
        level = weighted(weights, heights)
        excess = heights - model.shares * level * (1 - _NEWTON_ACCURACY)
        return weights, jnp.all(excess <= 0) | (length == 0), count + 1

    carry = (weights, jnp.array(False), jnp.zeros((), jnp.int32))
    weights, _, _ = jax.lax.while_loop(lambda c: ~c[1] & (c[2] < _NEWTON_STEPS), newton, carry)
    free = -dot(weights, rows)
    z = confine(free)
    point = domain.project(model.centre + metric * free)
    normal_error = jnp.maximum(dot(free - z, z), 0)
    return Solution(
        weights, walls, point, (free - z) / metric, normal_error, dot(z, z), jnp.array(True)
    )


def _first_root(slope: Callable[[Array], Array], domain: Domain) -> Array:
    """Roughly maximise a concave function on [0, 1], given its derivative."""
    zero, one = jnp.zeros((), domain.dtype), jnp.ones((), domain.dtype)
    initial = slope(zero)

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, at_low, high, at_high, trial, _, count = carry
        at_trial = slope(trial)
        enough = (jnp.abs(at_trial) <= 0.1 * initial) | ((trial == 1) & (at_trial >= 0))
        rising = (at_trial >= 0) | enough
        low, at_low = jnp.where(rising, trial, low), jnp.where(rising, at_trial, at_low)
        high, at_high = jnp.where(rising, high, trial), jnp.where(rising, at_high, at_trial)
        secant = jnp.clip(at_low / (at_low - at_high), 0.02, 0.9)
        return low, at_low, high, at_high, low + secant * (high - low), enough, count + 1

    carry = (zero, initial, one, -initial, one, ~(initial > 0), jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(lambda c: ~c[5] & (c[6] < _LINE_SEARCH_STEPS), narrow, carry)[0]  # type: ignore[arg-type]
