"""Solutions for a sequence of penalties, each started from the one before."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nonsmooth_jax.core.batching import sequential_on_cpu
from nonsmooth_jax.core.checks import is_concrete, require
from nonsmooth_jax.core.types import Array, ArrayLike, PyTree, Scalar
from nonsmooth_jax.models import engine
from nonsmooth_jax.models.compilation import compiled
from nonsmooth_jax.models.derivatives import with_derivatives
from nonsmooth_jax.models.fitting import (
    Limits,
    fit,
    limits,
    prepare,
    reported,
    require_finite_design,
    solve_smooth,
    to_result,
)
from nonsmooth_jax.models.inputs import Inputs
from nonsmooth_jax.models.penalties import L1
from nonsmooth_jax.models.point import Point, first_point
from nonsmooth_jax.models.problem import Offsets, Problem
from nonsmooth_jax.models.result import ModelResult, PathResult


def lambda_max(
    X: Any,
    y: ArrayLike,
    *,
    loss: str = "squared",
    l2: Scalar = 0.0,
    penalty_weights: ArrayLike = None,
    sample_weight: ArrayLike = None,
    fit_intercept: bool = False,
    positive: bool = False,
) -> Array:
    """The least `lam` at which every penalised coefficient is zero.

    `loss` is "squared" for `lasso` or "logistic" for `sparse_logistic`, and the other arguments
    are theirs. Unpenalised features are fitted first, and only they are affected by `l2`.

    Examples:
        >>> print(lambda_max([[2, 1, 0], [0, 2, 0], [0, 0, 1]], [4, 3, 0.25]))
        10.0
    """
    inputs = Inputs(X, y)
    smooth, penalty = (
        inputs.smooth_loss(loss, sample_weight),
        inputs.l1(1.0, l2, penalty_weights, positive),
    )
    problem = inputs.problem(smooth, penalty, fit_intercept)
    largest = _largest_penalty(problem)
    if is_concrete(largest) and not np.isfinite(largest):
        require_finite_design(problem)
    return largest


def lasso_path(
    X: Any,
    y: ArrayLike,
    lams: ArrayLike = None,
    *,
    loss: str = "squared",
    num_lams: int = 100,
    min_ratio: Scalar = 0.01,
    l2: ArrayLike = 0.0,
    penalty_weights: ArrayLike = None,
    sample_weight: ArrayLike = None,
    fit_intercept: bool = False,
    positive: bool = False,
    x0: ArrayLike = None,
    tol: Scalar | None = None,
    max_steps: int | None = None,
) -> PathResult:
    """Solve `lasso`, or `sparse_logistic` if `loss` is "logistic", for each of `lams` in turn.

    By default there are `num_lams` penalties, falling geometrically from `lambda_max` to
    `min_ratio` times that. `l2` is one number, or one for each penalty. The other arguments are
    those of `lasso`, and `tol` and `max_steps` apply to each penalty.

    Examples:
        >>> path = lasso_path([[2, 1, 0], [0, 2, 0], [0, 0, 1]], [4, 3, 0.25], num_lams=3)
        >>> print(path.lams.round(2), (path.x != 0).sum(axis=1))
        [10.   1.   0.1] [0 2 3]
    """
    inputs = Inputs(X, y)
    smooth, start = inputs.smooth_loss(loss, sample_weight), inputs.start(x0)
    penalty = L1(inputs.thresholds(1.0, penalty_weights), None, bool(positive))
    problem, grid = plan_path(inputs, smooth, penalty, fit_intercept, lams, num_lams, min_ratio, l2)
    return reported(
        "lasso_path", problem, _fit_path(problem, grid, start, limits(problem, tol, max_steps))
    )


# The l1 penalties, and the ridge penalties if there are any.
Grid = tuple[Any, Any]


def plan_path(
    inputs: Inputs,
    loss: Any,
    penalty: L1,
    fit_intercept: bool,
    lams: ArrayLike,
    num_lams: int,
    min_ratio: Scalar,
    l2: ArrayLike,
) -> tuple[Problem, Grid]:
    """Check a path's arguments. The problem is that for `lam=1` and the first ridge."""
    if lams is None:
        require(
            isinstance(num_lams, int | np.integer) and num_lams > 0,
            "num_lams must be a positive integer",
        )
        ratio = inputs.array("min_ratio", min_ratio, ())
        inputs.demand((ratio > 0) & (ratio <= 1), "min_ratio must be above 0 and at most 1")
        count = int(num_lams)
    else:
        count = len(lams) if inputs.ndim(lams) == 1 else 0
        require(count > 0, "lams must be a one-dimensional array with at least one penalty")
        lams = inputs.non_negative("lams", lams, (count,))
    ridges = inputs.ridge(l2, (count,) if inputs.ndim(l2) else ())
    if ridges is not None:
        ridges = ridges * np.ones(count, inputs.dtype)
        penalty = penalty.replace(l2=ridges[0])
    problem = inputs.problem(loss, penalty, fit_intercept, lams)
    if lams is None:
        lams = _largest_penalty(problem) * ratio ** np.linspace(0, 1, count, dtype=inputs.dtype)
    return problem, (lams, ridges)


def at_penalty(problem: Problem, lam: Array, l2: Array | None) -> Problem:
    """One of a path's problems."""
    penalty = problem.penalty.replace(thresholds=lam * problem.penalty.thresholds, l2=l2)
    return problem.replace(penalty=penalty)


def follow(
    problem: Problem,
    grid: Grid,
    x0: Array | None,
    stop: Limits,
    keep: Callable[[Problem, engine.Outcome, Offsets], PyTree],
) -> PyTree:
    """Solve for each penalty, and stack what `keep` makes of the outcomes."""
    problem, offsets, scales = prepare(problem)
    tolerated = scales.tolerated(problem, stop.tol)

    def advance(point: Point, penalties: Grid) -> tuple[Point, PyTree]:
        own = at_penalty(problem, *penalties)
        outcome = engine.solve(own, scales, point, stop.tol, tolerated, stop.max_steps)
        return outcome.point, keep(own, outcome, offsets)

    return jax.lax.scan(advance, first_point(problem, scales, x0), grid)[1]


@compiled
def _fit_path(problem: Problem, grid: Grid, x0: Array | None, stop: Limits) -> PathResult:
    solver = functools.partial(follow, keep=lambda _, outcome, offsets: to_result(outcome, offsets))
    found = sequential_on_cpu(solver)(*jax.lax.stop_gradient((problem, grid, x0, stop)))

    def attach(penalties: Grid, result: ModelResult) -> ModelResult:
        return with_derivatives(at_penalty(problem, *penalties), result)

    found = jax.vmap(attach)(grid, found)
    return PathResult(**vars(found.replace(intercept=found.intercept[..., 0])), lams=grid[0])


def _largest_penalty(problem: Problem) -> Array:
    weights = problem.penalty.thresholds
    return _critical_ratio(not (is_concrete(weights) and np.all(weights)), problem)


@functools.partial(compiled, static=1)
def _critical_ratio(some_free: bool, problem: Problem) -> Array:
    weights = problem.penalty.thresholds
    problem = jax.lax.stop_gradient(problem.offsets()).remove(problem)
    design, loss = problem.design.differentiable(), problem.loss
    z = loss.best_constant() if problem.fit_intercept else jnp.zeros_like(loss.targets)
    if some_free:
        # By Cauchy-Schwarz, no feature can overcome these thresholds.
        fixed = jax.lax.stop_gradient(problem)
        squares = fixed.design.squared_norms(fixed.loss.weights)
        barrier = 4 * jnp.sqrt(squares) * jnp.sqrt(fixed.loss.value(jnp.zeros_like(z)))
        free = problem.replace(
            penalty=problem.penalty.replace(thresholds=jnp.where(weights > 0, barrier, 0))
        )
        found = fit(solve_smooth, free, None, limits(problem, 100 * problem.eps, None))
        z = design.matvec(found.x) + found.intercept
    pull = problem.penalty.pull(design.rmatvec(loss.residual(z)))
    ratios = jnp.where(weights > 0, pull / jnp.where(weights > 0, weights, 1), 0)
    return jnp.where(problem.valid & jnp.all(jnp.isfinite(pull)), jnp.max(ratios), jnp.nan)
