"""An iterate of the engine, and what is worked out once about the data."""

from typing import NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core.types import Array, Scalar
from nonsmooth_jax.models.problem import Access, Problem
from nonsmooth_jax.models.quadratic import Quadratic
from nonsmooth_jax.models.subproblem import first_damping


class Scales(NamedTuple):
    """What does not change with the penalty.

    Attributes:
        norms: The norm of each feature's block of columns, weighted by the samples.
        usable: False for a column that is zero, or is constant beside an intercept.
        whole: The model on all features, for a quadratic loss.
        null_value: The loss of the best model with no features.
        zero_value: The loss of predicting zero.
    """

    norms: Array
    usable: Array
    whole: Quadratic | None
    null_value: Array
    zero_value: Array

    def tolerated(self, problem: Problem, tol: Array) -> Array:
        """The gap that is small enough even for a value of zero, as a perfect fit has."""
        offset_error = jnp.minimum(tol, 16 * problem.eps) * self.zero_value
        return problem.eps * jnp.maximum(
            tol * jnp.minimum(self.null_value, self.zero_value), offset_error
        )


def measure(problem: Problem) -> Scales:
    """Take one pass over the data."""
    loss, plan = problem.loss, problem.plan
    explicit = (
        loss.quadratic and plan.access is Access.GRAM and plan.capacity == problem.design.shape[1]
    )
    whole = Quadratic.build(problem, problem.design, loss.weights, explicit=explicit)
    constant_part = 0.0 if whole.means is None else jnp.sum(loss.weights) * whole.means**2
    least = problem.rounding * constant_part + jnp.finfo(problem.dtype).tiny / problem.eps
    norms = jnp.sqrt(problem.penalty.block_sum(whole.diagonal + constant_part))
    zero_value = loss.value(jnp.zeros_like(loss.targets))
    null_value = loss.value(loss.best_constant()) if problem.fit_intercept else zero_value
    usable = whole.diagonal > 2 * least
    return Scales(norms, usable, whole if loss.quadratic else None, null_value, zero_value)


class Point(NamedTuple):
    """Coefficients, and all that the next step and the certificate need to know of them.

    Attributes:
        coefficients: `w`.
        intercept: `b`, of shape `(..., 1)`.
        predictions: `X w + b`, always computed afresh.
        residual: `-∇F` there, or close to it, after the intercept's step `shift`.
        mismatch: The loss's gap at that residual, before the shift.
        shift: The Newton step in the intercept alone, which makes the residual sum to zero.
        curvature: The loss's, damped.
        correlation: `Xᵀ residual`.
        loss_damping: Keeps the quadratic model trustworthy where the loss is nearly linear.
        newton_damping: Keeps the subproblem's steps short on a nearly singular face.
    """

    coefficients: Array
    intercept: Array
    predictions: Array
    residual: Array
    mismatch: Array
    shift: Array
    curvature: Array
    correlation: Array
    loss_damping: Array
    newton_damping: Array


def observe(problem: Problem, point: Point, residual: Array, mismatch: Scalar = 0.0) -> Point:
    """Bring a point up to date with its predictions and the given residual."""
    curvature = problem.loss.curvature(point.predictions, point.loss_damping)
    shift = jnp.zeros_like(point.intercept)
    if problem.fit_intercept:
        shift = jnp.sum(residual, -1, keepdims=True) / jnp.sum(curvature)
        residual -= curvature * shift
    correlation = problem.design.rmatvec(residual)
    return point._replace(
        residual=residual,
        mismatch=jnp.asarray(mismatch, problem.dtype),
        shift=shift,
        curvature=curvature,
        correlation=correlation,
    )


def first_point(problem: Problem, scales: Scales, x0: Array | None) -> Point:
    """Start from `x0`, or from zero."""
    loss, w = problem.loss, problem.zeros()
    z = jnp.zeros_like(loss.targets)
    if x0 is not None:
        x0 = jnp.where(scales.usable, problem.penalty.feasible(x0), 0)
        # Clearing out a start that is much denser than any solution would take many steps.
        w = jnp.where(
            jnp.sum(problem.penalty.magnitude(x0) != 0) <= 2 * problem.plan.capacity, x0, 0
        )
        z = problem.design.matvec(w)
    intercept = jnp.zeros_like(z[..., :1])
    if problem.fit_intercept:
        mean = jnp.sum(loss.weights * z, -1, keepdims=True) / jnp.sum(loss.weights)
        intercept = loss.best_constant() - mean
    z += intercept
    damping = jnp.asarray(1e-2, problem.dtype)
    unobserved = z, damping, intercept, loss.weights, w  # These have the right shapes.
    point = Point(w, intercept, z, *unobserved, damping, first_damping(problem))
    return observe(problem, point, loss.residual(z))
