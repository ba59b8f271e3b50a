"""Proximal Newton steps on a working set, for every smooth loss and every penalty.

Each step takes one pass over the whole matrix, for the gap and to rank the features. All else
touches only the working set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import loop
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.models import working_set
from nonsmooth_jax.models.certificate import Certificate, certify
from nonsmooth_jax.models.descent import Subproblem
from nonsmooth_jax.models.point import Point, Scales, observe
from nonsmooth_jax.models.problem import Access, Problem
from nonsmooth_jax.models.subproblem import solve_subproblem

# Steps that may pass with neither the value nor the gap falling.
_PATIENCE = 8


class Outcome(NamedTuple):
    """Where the engine stopped, how good that is, and why it stopped."""

    point: Point
    certificate: Certificate
    status: Array
    steps: Array


class _State(NamedTuple):
    point: Point
    certificate: Certificate
    least_value: Array
    least_gap: Array
    idle: Array


def solve(
    problem: Problem, scales: Scales, start: Point, tol: Array, tolerated: Array, max_steps: Array
) -> Outcome:
    """Step until `gap <= max(tol * value, tolerated)`. No step raises the value beyond rounding."""

    def step(run: loop.Loop) -> tuple[_State, loop.Observation]:
        point, _, least_value, least_gap, idle = run.state
        found = certify(problem, scales, point)
        target = jnp.maximum(tol * found.value, tolerated)
        progress = (found.value < least_value * (1 - 8 * problem.eps)) | (
            found.gap < 0.9 * least_gap
        )
        idle = jnp.where(progress, 0, idle + 1)
        status = loop.first_status(
            (~(jnp.isfinite(found.value + found.gap) & sound), Status.NONFINITE),
            (found.gap <= target, Status.CONVERGED),
            ((idle >= _PATIENCE) | (found.gap <= 2 * problem.eps * found.value), Status.STALLED),
            (run.steps >= max_steps, Status.MAX_STEPS),
        )
        running = status == loop.RUNNING
        point = jax.lax.cond(
            running,
            lambda: _improve(problem, scales, point, found, target, run.steps),
            lambda: point,
        )
        least = jnp.minimum(least_value, found.value), jnp.minimum(least_gap, found.gap)
        seen = loop.Observation(None, jnp.zeros_like(target), status, {}, cost=running)
        return _State(point, found, *least, idle), seen

    sound = problem.valid & jnp.all(jnp.isfinite(scales.norms)) & (tol >= 0)
    never = jnp.full((), jnp.inf, problem.dtype)
    blank = Certificate(never, never, start.residual, never, never, jnp.array(False), never)
    begun = loop.start(_State(start, blank, never, never, jnp.int32(0)), None, problem.dtype)
    # The step watches the budget itself, because the last point must still be certified.
    end = loop.run(step, begun, max_steps=jnp.iinfo(jnp.int32).max)
    return Outcome(end.state.point, end.state.certificate, end.status, end.steps)


def _improve(
    problem: Problem, scales: Scales, point: Point, found: Certificate, target: Array, seed: Array
) -> Point:
    loss, penalty, w = problem.loss, problem.penalty, point.coefficients
    face = penalty.face(w)
    violation = penalty.violation(w, point.correlation)
    scores = jnp.where(scales.usable, violation / scales.norms, -jnp.inf)
    # When only the unpenalised features spoil the dual point, solve for them alone, exactly.
    settle = found.unsettled & (found.estimate <= target / 2)
    scores = jnp.where(settle & (penalty.thresholds > found.noise * scales.norms), -jnp.inf, scores)
    accuracy = jnp.where(settle, 0, _accuracy(problem, scores, face, found, target))
    accuracy = jnp.maximum(accuracy, found.noise / 4)

    chosen = working_set.choose(problem, scores, face, seed)
    model = chosen.model(problem, point.curvature, scales.whole)
    sub = Subproblem(model, chosen.penalty(penalty), chosen.take(w), chosen.active)
    allowed = chosen.take(
        jnp.maximum(accuracy * scales.norms, _harmless(problem, w, found, target))
    )
    move, newton_damping = solve_subproblem(
        problem, sub, chosen.take(point.correlation), allowed, point.newton_damping
    )

    image = model.image(move)
    length = 1.0 if loss.quadratic else _line_search(problem, point, sub, move, image + point.shift)
    intercept = point.intercept + length * (point.shift - model.mean_of(move))
    w = penalty.feasible(w + chosen.spread(length * move, w))
    inside = chosen.take(w)
    z = intercept + jax.lax.cond(
        jnp.count_nonzero(inside) == jnp.count_nonzero(w),
        lambda: model.design.matvec(inside),
        lambda: problem.design.matvec(w),
    )
    predicted = loss.clip(point.residual - point.curvature * image)
    mismatch = _mismatch(problem, point, found, image, z, predicted)
    agrees = mismatch <= jnp.maximum(target, 64 * problem.eps * found.value) / 8
    loss_damping = point.loss_damping * jnp.where(
        length == 1, jnp.where(agrees, 1e-3, 0.1), 4 / length
    )
    point = point._replace(
        coefficients=w,
        intercept=intercept,
        predictions=z,
        loss_damping=jnp.clip(loss_damping, problem.eps**2, 1).astype(problem.dtype),
        newton_damping=newton_damping,
    )
    residual = jnp.where(agrees, predicted, loss.residual(z))
    return observe(problem, point, residual, jnp.where(agrees, jnp.abs(mismatch), 0))


def _mismatch(
    problem: Problem, point: Point, found: Certificate, image: Array, z: Array, predicted: Array
) -> Array:
    """The gap between the model's residual and the loss's, or `inf` if the latter must serve.

    The model's meets the optimality conditions far more exactly than a fresh one, which suffers
    the rounding of `w` and `z`. But later steps never correct its error. So where the model is not
    exact, it serves only after a step too small to matter, or to settle unpenalised features.
    """
    if problem.loss.piecewise_quadratic:
        return problem.loss.gap(z, predicted)
    tiny = jnp.sum(point.curvature * image**2) <= 64 * problem.eps * found.value
    return jax.lax.cond(
        tiny | found.unsettled,
        lambda: problem.loss.gap(z, predicted),
        lambda: jnp.full_like(found.value, jnp.inf),
    )


def _accuracy(
    problem: Problem, scores: Array, face: Array, found: Certificate, target: Array
) -> Array:
    """The violation to leave: little beside what the next step will find, or the gap can bear."""
    worst, entering = jnp.max(scores), jnp.max(jnp.where(face, 0, scores))
    laxity = 1e-3 if problem.plan.access is Access.GRAM else 0.1
    # The gap is roughly proportional to the worst violation.
    share = jnp.fmin(0.3 * target / found.estimate, 0.1)
    if not problem.loss.quadratic:
        forcing = laxity if problem.loss.piecewise_quadratic else 3 * laxity
        share = jnp.maximum(share, jnp.fmin(jnp.sqrt(found.estimate / found.value), 1) * forcing)
    return jnp.maximum(laxity * entering, share * worst)


def _harmless(problem: Problem, w: Array, found: Certificate, target: Array) -> Array | float:
    """Violations so small a share of their thresholds that together they cannot miss the target.

    A share `e` makes a gap of at most about `2 e penalty + e² value`.
    """
    if problem.penalty.l2 is not None:
        return 0.0
    cost = problem.penalty.value(w)
    share = jnp.where(cost > 0, jnp.fmin(target / cost, jnp.sqrt(target / found.value)), 0)
    return share / 4 * problem.penalty.thresholds


def _line_search(
    problem: Problem, point: Point, sub: Subproblem, move: Array, image: Array
) -> Array:
    """Armijo's rule, with an allowance for what rounding and an inexact residual can hide."""
    loss, z = problem.loss, point.predictions
    residual = point.residual + point.curvature * point.shift
    penalty_change = jnp.sum(move * sub.penalty.slope(sub.origin, move))
    promised = jnp.minimum(penalty_change - jnp.sum(residual * image), 0)
    before = loss.terms(z)
    rounding = jnp.sum(loss.weights * before + jnp.abs(residual * z)) * 4 * problem.eps
    allowance = rounding + 2 * point.mismatch

    def too_long(length: Array) -> Array:
        change = jnp.sum(loss.weights * (loss.terms(z + length * image) - before))
        descends = change + length * penalty_change <= 0.1 * length * promised + allowance
        return ~descends & (length > problem.eps**2)

    return jax.lax.while_loop(too_long, lambda length: length / 2, jnp.ones((), problem.dtype))
