"""A solve under `jit`, `vmap` or `grad`: one method, with no presolve, and derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.batching import locally, sequential_on_cpu
from nonsmooth_jax.core.checks import is_concrete
from nonsmooth_jax.core.derivatives import undefined_derivative
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.linalg.operator import MatrixOperator
from nonsmooth_jax.lp.derivatives import attach_derivatives
from nonsmooth_jax.lp.first_order.halpern import Pair
from nonsmooth_jax.lp.interior_point import MOST_STEPS as INTERIOR_STEPS
from nonsmooth_jax.lp.interior_point import interior_point
from nonsmooth_jax.lp.model import LinearProgram
from nonsmooth_jax.lp.pdhg import DEFAULT_STEPS, pdhg
from nonsmooth_jax.lp.result import Answer, LPResult, conclude
from nonsmooth_jax.lp.strategy import Request, choose_method
from nonsmooth_jax.lp.verification import Errors, Verifier


def solve_traced(lp: LinearProgram, request: Request, maximize: bool) -> LPResult:
    """Solve a minimisation, and report it as a maximisation if it stands for one."""
    method = request.method
    if method == "auto":
        tol = float(request.tol) if is_concrete(request.tol) else 1e-6
        method = "pdhg" if request.warm else choose_method(lp, tol)
    default = DEFAULT_STEPS if method == "pdhg" else INTERIOR_STEPS
    max_steps = jnp.asarray(default if request.max_steps is None else request.max_steps, jnp.int32)
    numbers = request.start, jnp.asarray(request.tol, lp.dtype), max_steps
    options = method, request.history, request.progress, maximize
    solve = functools.partial(_solve_and_differentiate, options=options)
    return locally(solve, lp, request.quadratic, *numbers)


@functools.partial(jax.jit, static_argnames="options")
def _solve_and_differentiate(
    lp: LinearProgram,
    quadratic: Array | None,
    start: Pair,
    tol: Array,
    max_steps: Array,
    options: tuple[str, bool, bool, bool],
) -> LPResult:
    method, history, progress, maximize = options
    solve = sequential_on_cpu(functools.partial(_solve_one, method, history, progress))
    answer, errors = solve(*jax.lax.stop_gradient((lp, quadratic, start, tol, max_steps)))
    x, y, value = attach_derivatives(lp, quadratic, answer.x, answer.y, errors.value, answer.status)
    answer, errors = undefined_derivative((answer, errors), (lp, quadratic))
    reduced_costs = lp.c - lp.A.rmatvec(y) + (0 if quadratic is None else quadratic * x)
    errors = errors._replace(value=value, reduced_costs=reduced_costs)
    return conclude(answer._replace(x=x, y=y), errors, tol, maximize, jnp)


def _solve_one(
    method: str,
    history: bool,
    progress: bool,
    lp: LinearProgram,
    quadratic: Array | None,
    start: Pair,
    tol: Array,
    max_steps: Array,
) -> tuple[Answer, Errors]:
    entries = lp.A if isinstance(lp.A, MatrixOperator) else None
    lower = jnp.concatenate([lp.lower, lp.row_lower])
    upper = jnp.concatenate([lp.upper, lp.row_upper])
    valid = tree.all_finite((lp.c, lp.offset, entries, quadratic, start)) & (tol >= 0)
    valid &= jnp.all((lower < jnp.inf) & (upper > -jnp.inf))
    valid &= quadratic is None or jnp.all(quadratic >= 0)
    crossed = jnp.any(lower > upper)

    options: dict[str, Any] = {"tol": tol, "history": history, "progress": progress}
    max_steps = jnp.where(valid & ~crossed, max_steps, 0)
    if method == "pdhg":
        answer = pdhg(lp, start, max_steps=max_steps, **options)
    else:
        answer = interior_point(lp, max_steps=max_steps, quadratic=quadratic, **options)
    errors = Verifier(lp, quadratic).errors(answer.x, answer.y)
    # The loop may sum in another order, and the status must agree with the reported residuals.
    refuted = (answer.status == Status.CONVERGED) & ~(errors.worst <= tol)
    status = jnp.where(refuted, np.int32(Status.STALLED), answer.status)
    status = jnp.where(crossed, np.int32(Status.INFEASIBLE), status)
    answer = answer._replace(status=jnp.where(valid, status, np.int32(Status.NONFINITE)))
    return answer, errors
