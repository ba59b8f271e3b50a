"""Implicit derivatives of a solution, through the features on which the penalty is smooth."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.batching import sequential_on_cpu
from nonsmooth_jax.core.derivatives import undefined_tangent
from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.models import working_set
from nonsmooth_jax.models.losses import SmoothedKink
from nonsmooth_jax.models.penalties import Penalty
from nonsmooth_jax.models.problem import Access, Problem
from nonsmooth_jax.models.quadratic import Quadratic, conjugate_gradients
from nonsmooth_jax.models.result import ModelResult


@jax.custom_jvp
def with_derivatives(problem: Problem, result: ModelResult) -> ModelResult:
    """Return `result`, which solves `problem`, as a differentiable function of that problem.

    Here the tasks come first, and the intercept has a last axis of length one.
    """
    return result


@with_derivatives.defjvp
def _jvp(primals: tuple[Problem, ModelResult], tangents: tuple) -> tuple[ModelResult, ModelResult]:
    problem, change = primals[0], tangents[0]
    result = with_derivatives(*primals)  # By calling itself, the rule holds to every order.
    tangent = undefined_tangent(result, change)

    def derivative(function: Callable) -> Array:
        def of_problem(problem: Problem) -> Array:
            return function(problem.replace(design=problem.design.differentiable()))

        return jax.jvp(of_problem, (problem,), (change,))[1]

    if isinstance(problem.loss, SmoothedKink):
        return result, tangent.replace(value=derivative(functools.partial(_lagrangian, result)))
    value = derivative(lambda problem: problem.objective(result.x, result.intercept))
    x, intercept, dual = _solution_tangent(problem, result, derivative)
    return result, tangent.replace(x=x, intercept=intercept, value=value, dual=dual)


def _lagrangian(result: ModelResult, problem: Problem) -> Array:
    """A function with the optimal value's derivative, for a loss with kinks."""
    loss = problem.loss
    assert isinstance(loss, SmoothedKink)
    misfit = loss.targets - problem.design.matvec(result.x) - result.intercept
    fixed = jax.lax.stop_gradient(misfit)
    slopes = jnp.where(fixed > 0, loss.upper, loss.lower)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return jnp.sum(loss.weights * slopes * fixed + result.dual * misfit) + problem.penalty.value(
        result.x
    )


def _solution_tangent(
    problem: Problem, result: ModelResult, derivative: Callable
) -> tuple[Array, Array, Array]:
    """Differentiate `Xᵀθ = ∇penalty(w)` on the face, and `Σθ = 0` for an intercept."""
    w, design, penalty = result.x, problem.design.differentiable(), problem.penalty
    face = penalty.face(w)
    z = design.matvec(w) + result.intercept
    curvature = problem.loss.curvature(z, 0.0)
    total = jnp.maximum(jnp.sum(curvature), jnp.finfo(problem.dtype).tiny)

    def intercept_step(u: Array) -> Array:
        mean = jnp.sum(u, -1, keepdims=True) / total
        return mean if problem.fit_intercept else jnp.zeros_like(mean)

    def centred(u: Array) -> Array:
        return u - curvature * intercept_step(u)

    def hessian_times(v: Array) -> Array:
        v = jnp.where(face, v, 0)
        product = design.rmatvec(centred(curvature * design.matvec(v)))
        return jnp.where(face, product + penalty.hessian_times(w, v), 0)

    residual = problem.loss.residual(z)
    pushed = derivative(lambda p: p.loss.residual(p.design.matvec(w) + result.intercept))
    force = derivative(lambda p: p.design.rmatvec(residual) - p.penalty.gradient(w))
    force = jnp.where(face, force + design.rmatvec(centred(pushed)), 0)
    fixed = jax.lax.stop_gradient((problem, w, curvature))
    solve = _pseudo_solve if problem.plan.on_mesh else sequential_on_cpu(_pseudo_solve)
    move = jax.lax.custom_linear_solve(
        hessian_times, force, lambda _, b: solve(*fixed, b), symmetric=True
    )
    pushed -= curvature * design.matvec(move)
    return move, intercept_step(pushed), centred(pushed)


def _pseudo_solve(problem: Problem, w: Array, curvature: Array, right_side: Array) -> Array:
    """Apply a symmetric pseudo-inverse of the Hessian on the face. Repeated columns share alike."""
    problem = problem.arranged()
    problem = problem.offsets().remove(problem)
    face, plan = problem.penalty.face(w), problem.plan

    def on(problem: Problem, dense: bool) -> Array:
        chosen = working_set.exactly(problem, face)
        model = chosen.model(problem, curvature, None)
        solver = _by_eigenvalues if dense else _by_conjugate_gradients
        local = chosen.penalty(problem.penalty), chosen.take(w), chosen.active
        return chosen.spread(solver(problem, model, *local, chosen.take(right_side)), w)

    if plan.access is not Access.GRAM or not problem.penalty.separable:
        return on(problem.replace(plan=plan._replace(capacity=face.size)), False)
    if plan.capacity == face.size:
        return on(problem, True)
    everything = problem.replace(plan=plan._replace(access=Access.PRODUCTS, capacity=face.size))
    fits = jnp.sum(face) <= plan.capacity
    return jax.lax.cond(fits, lambda: on(problem, True), lambda: on(everything, False))


def _by_eigenvalues(
    problem: Problem, model: Quadratic, penalty: Penalty, w: Array, face: Array, right_side: Array
) -> Array:
    assert model.gram is not None
    units = jnp.where(face, jax.lax.rsqrt(model.diagonal + penalty.ridge), 0)
    hessian = model.gram + penalty.ridge * jnp.eye(face.size, dtype=w.dtype)
    values, vectors = jnp.linalg.eigh(units[:, None] * hessian * units[None])
    inverses = jnp.where(values > problem.rounding * values[-1], 1 / values, 0)
    along = inverses * dot(units * right_side, vectors)
    return units * dot(vectors, along)


def _by_conjugate_gradients(
    problem: Problem, model: Quadratic, penalty: Penalty, w: Array, face: Array, right_side: Array
) -> Array:
    diagonal = penalty.block_mean(model.diagonal)
    units = jnp.where(face, jax.lax.rsqrt(diagonal + penalty.ridge), 0)

    def times(v: Array) -> Array:
        return units * (model.times(units * v, face) + penalty.hessian_times(w, units * v))

    def solve(b: Array, accuracy: Array) -> tuple[Array, None]:
        goal = accuracy * tree.max_abs(b)
        steps = 20 * jnp.sum(face) * (w.size // face.size) + 50
        return conjugate_gradients(
            times, lambda r: r, b, lambda r: tree.max_abs(r) > goal, steps
        ), None

    # The first solve projects on the Hessian's range, outside which the second would diverge.
    size = tree.max_abs(units * right_side)
    start = times(units * right_side / jnp.where(size == 0, 1, size))
    accuracies = jnp.asarray([8 * problem.eps, problem.eps**0.7], problem.dtype)
    return size * units * jax.lax.scan(solve, start, accuracies)[0]
