"""PDHG on the shared loop: the best point, rays, and when to stop."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import loop as loops
from nonsmooth_jax.core import tree
from nonsmooth_jax.core.loop import Loop, Observation
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.lp.first_order.halpern import Pair, difference
from nonsmooth_jax.lp.first_order.method import PDHGState, RestartedPDHG

HISTORY_LENGTH = 1024
_CHECKS_BETWEEN_RAYS = 3
# A run is stalled after this many checks with no better point, if it moves by rounding only.
_PATIENCE, _ROUNDING = 20, 100


class Search(NamedTuple):
    """The loop's state.

    Attributes:
        optimizer: The method's own state.
        rays: A direction of unboundedness and a Farkas vector. Each is zero until it is proved.
        has_direction: Whether only a feasible point is lacking to prove the program unbounded.
    """

    optimizer: PDHGState
    rays: Pair
    has_direction: Array


def begin(method: RestartedPDHG, start: Pair, history: bool) -> Loop:
    """A run that has not moved."""
    start = Pair(*method.verifier.clip(*start))
    state = method.init(start.x)._replace(dual=start.y)
    run = loops.start(Search(state, tree.zeros_like(start), jnp.array(False)), start, start.x.dtype)
    if not history:
        return run
    empty = jnp.full(HISTORY_LENGTH, jnp.nan, start.x.dtype)
    return run._replace(history=dict.fromkeys(_RECORDED, empty))


_RECORDED = ("value", "gap", "primal_residual", "dual_residual", "steps")


@functools.partial(jax.jit, static_argnames="progress", inline=True)
def advance(method: RestartedPDHG, run: Loop, stop: Array, progress: bool = False) -> Loop:
    """Go on until there is a status, or a point that took `stop` iterations has been measured."""
    length = None if run.history is None else HISTORY_LENGTH
    step = functools.partial(_step, method)
    return loops.run(step, run, max_steps=stop, history_length=length, progress=progress)


def _step(method: RestartedPDHG, run: Loop) -> tuple[Search, Observation]:
    (before, rays, has_direction), lp = run.state, method.verifier.lp
    x, cost = before.report.target, jnp.where(has_direction, 0, lp.c)
    _, state = method.as_transformation().update(cost, before, x)
    point, measures = Pair(x, state.report.multipliers), state.report.extras

    optimal = (measures["worst"] <= method.tol) & ~has_direction
    unbounded = (state.report.infeasibility <= method.tol) & has_direction
    found, proved = jax.lax.cond(
        (run.calls % _CHECKS_BETWEEN_RAYS == _CHECKS_BETWEEN_RAYS - 1) & ~(optimal | unbounded),
        lambda: _look_for_rays(method, state, run.calls // _CHECKS_BETWEEN_RAYS),
        lambda: (rays, Pair(jnp.array(False), jnp.array(False))),
    )
    rays = Pair(jnp.where(proved.x, found.x, rays.x), jnp.where(proved.y, found.y, rays.y))
    stalled = jax.lax.cond(
        run.idle >= _PATIENCE, lambda: _moves_by_rounding(state, run.merit), lambda: False
    )
    # The iterates have run far along the ray, so look for a feasible point from the origin.
    state = jax.lax.cond(
        proved.x & ~has_direction, lambda: _start_again(method, state), lambda: state
    )
    status = loops.first_status(
        (optimal, Status.CONVERGED),
        (unbounded, Status.UNBOUNDED),
        (proved.y, Status.INFEASIBLE),
        (stalled, Status.STALLED),
    )
    record = measures | {"steps": before.num_iterations}
    return Search(state, rays, has_direction | proved.x), Observation(
        candidate=point,
        merit=measures["worst"],
        status=status,
        record={name: record[name] for name in _RECORDED},
        certified=optimal | unbounded,
        cost=before.num_iterations - run.steps,
    )


def _look_for_rays(method: RestartedPDHG, state: PDHGState, turn: Array) -> tuple[Pair, Pair]:
    """Iterates that diverge do so along a ray. Try in turn two estimates of its direction."""
    travelled = difference(Pair(state.report.target, state.dual), state.anchor)
    guess = tree.where(turn % 2 == 0, travelled, state.last_move)
    primal, dual = method.verifier.primal_ray(guess.x), method.verifier.dual_ray(guess.y)
    return Pair(primal[0], dual[0]), Pair(primal[1], dual[1])


def _moves_by_rounding(state: PDHGState, merit: Array) -> Array:
    noise = _ROUNDING * jnp.finfo(merit.dtype).eps
    moved, size = (
        sum(jnp.sum(v * (v / step)) for v, step in zip(pair, state.scaling.steps, strict=True))
        for pair in (difference(state.reflected, state.anchor), state.anchor)
    )
    return (merit <= noise) | (moved <= noise**2 * size)


def _start_again(method: RestartedPDHG, state: PDHGState) -> PDHGState:
    fresh = method.init(jnp.zeros_like(state.anchor.x))
    return fresh._replace(num_iterations=state.num_iterations)
