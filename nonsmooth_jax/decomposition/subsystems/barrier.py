"""Mehrotra's method on a chunk of small programs in step, with soft rows and warm starts.

A soft row `G x - u <= side` pays `penalty u` for its excess `u >= 0`. Eliminating `u` leaves one
weight for each row, so the Newton system has only the order of `x` and the equations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.decomposition.subsystems import lanes
from nonsmooth_jax.decomposition.subsystems.base import Request, rounding
from nonsmooth_jax.decomposition.subsystems.program import Measure, Point, Program, measure

_MOST_STEPS = 80
_MOST_WARM_STEPS = 30
_PATIENCE = 4
_TO_BOUNDARY = 0.995
# A warm start is moved at least this far from the boundary, as a product of slack and multiplier.
_LEAST_CENTRING = 1e-4


class Solution(NamedTuple):
    """The best iterate, with the fields of its `Measure` that a reply needs."""

    x: Array
    z: Array
    v: Array
    price: Array
    bound: Array
    error: Array


class _Run(NamedTuple):
    point: Point
    seen: Measure
    best: Solution
    give: Array
    idle: Array
    steps: Array


def no_solution(program: Program) -> Solution:
    """What `solve` takes for a cold start."""
    ports = len(program.rows) - program.local

    def zeros(count: int) -> Array:
        return jnp.zeros((count, *program.floor.shape), program.q.dtype)

    unknown = jnp.full_like(program.floor, jnp.inf)
    z, v = zeros(program.hard + 2 * ports), zeros(len(program.equations))
    return Solution(zeros(len(program.q)), z, v, zeros(ports), -unknown, unknown)


def solve(program: Program, request: Request, previous: Solution) -> Solution:
    """Iterate from a previous solution, and once more from scratch if that start has jammed."""
    blank, warm = no_solution(program), jnp.isfinite(previous.error)
    passable = jnp.maximum(request.accuracy, 100 * rounding(program.q.dtype))

    def wanted(carry: tuple[Solution, Array, Array]) -> Array:
        best, left, tries = carry
        failed = jnp.any(warm & ~(best.error <= passable)) & ~_enough(request, best)
        return (tries == 0) | ((tries == 1) & failed & (left > 0))

    def attempt(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        best, left, tries = carry
        limit = jnp.where((tries == 0) & jnp.all(warm), _MOST_WARM_STEPS, _MOST_STEPS)
        start = _select(tries == 0, previous, blank)
        run = _iterate(program, request, start, best, jnp.minimum(left, limit))
        return run.best, left - run.steps, tries + 1

    first = (blank, jnp.asarray(request.max_steps, jnp.int32), jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(wanted, attempt, first)[0]


def _enough(request: Request, best: Solution) -> Array:
    """Only the total error matters to a price, so the slowest program need not hold up the rest."""
    return ~request.exact & (lanes.total(best.error / request.accuracy) <= len(best.error))


def _iterate(
    program: Program, request: Request, start: Solution, best: Solution, max_steps: Array
) -> _Run:
    """Improve on `best` until every program is accurate or has stalled."""
    terms, weight, eps = request.terms, request.weight, float(jnp.finfo(program.q.dtype).eps)
    present = jnp.isfinite(program.sides(terms, weight))
    present = jnp.concatenate([present, present[program.hard :]])

    def unfinished(run: _Run) -> Array:
        accurate = run.best.error <= jnp.maximum(request.accuracy, run.seen.noise)
        return ~accurate & (run.idle < _PATIENCE)

    def advance(run: _Run) -> _Run:
        # The first pass only measures, so that `measure` is compiled once.
        point = jax.lax.cond(
            run.steps < 0, lambda: run.point, lambda: _step(program, request, present, run)
        )
        products, before = lanes.dot(point.s, point.z), lanes.dot(run.point.s, run.point.z)
        sound = jnp.isfinite(products + lanes.total(point.x))
        point = _select(sound, point, run.point)
        seen = measure(program, terms, weight, point)
        z = point.z[: len(seen.room)]
        found = Solution(point.x, z, point.v, seen.price, seen.bound, seen.error)

        # A violation that outlasts the gap is being absorbed by `give`. That happens when an
        # allocation is only just infeasible, and its multiplier has to climb to the penalty.
        lasting = (seen.violation > run.seen.violation / 2) & (products < 100 * seen.violation)
        stiffen = lasting & (run.steps >= 0) & (run.give > eps**0.8)
        # The error may rise or be unknown for a while. That is rounding only near the end, and
        # once the products of slack and multiplier have stopped falling.
        level = (products < run.best.error / 100) & (products > before / 2)
        stuck = (level | (products < seen.noise)) & ~(seen.error < 0.9 * run.best.error)
        stuck &= jnp.isfinite(run.best.error) & ~stiffen
        idle = jnp.where(sound & unfinished(run), jnp.where(stuck, run.idle + 1, 0), _PATIENCE)
        best = _select(seen.error <= run.best.error, found, run.best)
        give = jnp.where(stiffen, run.give / 10, run.give)
        return _Run(point, seen, best, give, idle, run.steps + 1)

    def running(run: _Run) -> Array:
        return jnp.any(unfinished(run)) & (run.steps < max_steps) & ~_enough(request, run.best)

    point = _restart(program, request, present, start)
    unseen = optax.tree.zeros_like(jax.eval_shape(measure, program, terms, weight, point))
    idle, steps = jnp.zeros_like(program.floor, jnp.int32), jnp.full((), -1, jnp.int32)
    run = _Run(point, unseen, best, jnp.full_like(program.floor, eps**0.4), idle, steps)
    return jax.lax.while_loop(running, advance, run)


def _select(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _restart(program: Program, request: Request, present: Array, previous: Solution) -> Point:
    """Move a solution into the interior, as far as the change of the request calls for."""
    terms, hard = request.terms, program.hard
    warm = jnp.isfinite(previous.error)
    x, z, v = (jnp.where(warm, part, 0) for part in (previous.x, previous.z, previous.v))
    levels, ports = program.levels(x)
    room = jnp.where(present[: len(z)], program.sides(terms, request.weight) - levels, 0)
    penalty = jnp.tile(terms.penalty, (2, 1))
    asked = terms.smooth_price(ports)
    # A limit that is to bind takes over the price that the port had.
    wanted = jnp.concatenate([previous.price - asked, asked - previous.price])
    near = room[hard:] < 1
    soft = jnp.where(warm & near & present[hard : len(z)], jnp.clip(wanted, 0, penalty), 0)
    missed = jnp.maximum(-room[hard:], 0)
    price_change = lanes.peak(asked + soft[: len(asked)] - soft[len(asked) :] - previous.price)
    move = jnp.maximum(lanes.peak(missed), lanes.peak(jnp.minimum(room[:hard], 0)))
    change = jnp.where(warm, jnp.minimum(jnp.maximum(move, price_change), 1), 1)
    primal = jnp.maximum(move, 1)
    dual = jnp.maximum(jnp.where(warm, price_change, lanes.peak(asked)), 1)
    mean = jnp.clip(
        change**2, _LEAST_CENTRING, jnp.where(warm & ~request.exact, 0.1, jnp.ones_like(change))
    )

    # Keep the difference of slack and multiplier, and make their product `mean`.
    s = jnp.concatenate([jnp.maximum(room, 0), missed])
    difference = s / primal - jnp.concatenate([z[:hard], soft, penalty - soft]) / dual
    larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * mean)) / 2
    s = jnp.where(present, primal * jnp.where(difference > 0, larger, mean / larger), 1)
    z = jnp.where(present, dual * jnp.where(difference > 0, mean / larger, larger), 0)

    # Two linear equations of the multipliers hold from the start, and Newton's steps keep them.
    rows, pieces, bounds, soft, spare = jnp.split(
        z, [len(program.row_sides), program.local, hard, len(room)]
    )
    pieces /= jnp.where(request.weight > 0, lanes.total(pieces), 1)
    share = jnp.where(soft > 0, penalty / (soft + spare), 0)
    return Point(x, s, jnp.concatenate([rows, pieces, bounds, share * soft, share * spare]), v)


def _step(program: Program, request: Request, present: Array, run: _Run) -> Point:
    """One factorisation, a predictor and a corrector."""
    point, seen = run.point, run.seen
    x, s, z, _ = point
    hard, count = program.hard, len(seen.room)

    def by_row(values: Array, sign: int) -> Array:
        """Add each excess's value to that of its inequality."""
        return jnp.concatenate([values[:hard], values[hard:count] + sign * values[count:]])

    reciprocal = jnp.where(present, 1 / z, 0)
    # A proximal term on the multipliers caps the weights of tight rows. Beside uncapped ones, the
    # direction along a nearly optimal edge is lost to rounding, and the dual residual with it.
    give = run.give * (lanes.peak(x) + program.floor) / (1 + z[:count])
    stiffness = jnp.where(present[:count], 1 / (by_row(s * reciprocal, 1) + give), 0)
    residual = seen.room - by_row(s, -1)
    # A rough answer must still be feasible. Overshooting the violations makes it so sooner.
    residual += jnp.where(~request.exact & (run.steps < 4), 0.3 * jnp.minimum(residual, 0), 0)
    products = s * z
    total = lanes.total(products)
    mean = total / jnp.maximum(lanes.total(present.astype(x.dtype)), 1)
    factor, boost = _factorize(program, request, stiffness, x, mean)

    def newton(change: Array) -> Point:
        """The direction that changes `s z` as asked and removes the residuals."""
        shift = stiffness * (residual - by_row(change * reciprocal, -1))
        on_rows, on_bounds, on_ports = program.fold(shift, -1)
        side = program.pull(on_rows, on_ports) + on_bounds - seen.dual_residual
        side += lanes.rmatvec(program.equations, boost * seen.equation_residual)
        solved = factor.solve(jnp.concatenate([side, seen.equation_residual]))
        dz = stiffness * program.levels(solved[: len(x)])[0] - shift
        dz = jnp.concatenate([dz, -dz[hard:]])
        return Point(solved[: len(x)], (change - s * dz) * reciprocal, dz, solved[len(x) :])

    def predict_or_correct(carry: tuple[Array, Point, Array], _: None) -> tuple[tuple, None]:
        move = newton(carry[0])
        longest = 1 / lanes.peak(jnp.minimum(jnp.minimum(move.s / s, move.z * reciprocal), 0))
        length = jnp.minimum(longest, 1)
        reached = lanes.dot(s + length * move.s, z + length * move.z)
        centring = jnp.where(total > 0, jnp.clip(reached / total, 0, 1) ** 3, 0)
        # After a short predictor its second-order term is a poor guess, and can cause cycling.
        second_order = jnp.where(length > 0.2, 1, length) * move.s * move.z
        return (centring * mean - products - second_order, move, longest), None

    # A loop of two, so that the solve compiles once.
    (_, move, longest), _ = jax.lax.scan(predict_or_correct, (-products, point, total), length=2)
    length = jnp.minimum(_TO_BOUNDARY * longest, 1)
    return jax.tree.map(lambda here, change: here + length * change, point, move)


def _factorize(
    program: Program, request: Request, stiffness: Array, x: Array, mean: Array
) -> tuple[lanes.Factor, Array]:
    """Factor the Newton system, in which the equations are also added `boost` times to `x`'s block.

    That makes the block definite where only an equation holds a variable. A small proximal term
    does so where nothing does, and lets such a variable run off if the cost is unbounded.
    """
    on_rows, on_bounds, on_ports = program.fold(stiffness, 1)
    K = lanes.gram(program.rows, jnp.concatenate([on_rows, on_ports + request.terms.stiffness]))
    if program.P is not None:
        K += request.weight * program.P
    eps = jnp.finfo(x.dtype).eps
    proximal = eps**0.5 * jnp.where(mean > 0, mean, eps**0.5) / (1 + x * x)
    K += jnp.where(lanes.identity(len(x)), on_bounds + proximal, 0)
    E, boost = program.equations, jnp.ones_like(program.equation_sides)
    if len(E):
        K += lanes.gram(E, boost)
        corner = jnp.where(lanes.identity(len(E)), -(eps**2) * boost, 0)
        K = jnp.concatenate(
            [jnp.concatenate([K, E.swapaxes(0, 1)], axis=1), jnp.concatenate([E, corner], axis=1)]
        )
    return lanes.factorize(K, len(x)), boost
