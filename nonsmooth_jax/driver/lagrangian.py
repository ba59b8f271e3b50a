"""Lower bounds and primal points from the Lagrangian dual."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.checks import (
    as_real_array,
    is_concrete,
    require,
    require_finite,
    resolve_max_steps,
    resolve_tol,
)
from nonsmooth_jax.core.derivatives import undefined_derivative
from nonsmooth_jax.core.loop import first_status
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.tracing import Hoisted, Packed
from nonsmooth_jax.core.types import Array, ArrayLike, PyTree, Scalar
from nonsmooth_jax.driver.default import DEFAULT_MAX_STEPS, default_method
from nonsmooth_jax.driver.iteration import Answer, iterate_with_payload
from nonsmooth_jax.driver.result import LagrangianResult
from nonsmooth_jax.methods.protocol import own_method
from nonsmooth_jax.sets import Box, ConvexSet

Master: TypeAlias = (
    optax.GradientTransformation | Callable[[ConvexSet], optax.GradientTransformation]
)

# The dual is solved to this part of the tolerance, which leaves room for the primal point's error.
_DUAL_SHARE = 0.1


def lagrangian_dual(
    fun: Callable[..., Array],
    constraints: Callable[..., Array],
    minimizer: Callable[..., PyTree],
    multipliers0: ArrayLike,
    method: Master | None = None,
    *,
    args: tuple[Any, ...] = (),
    equalities: ArrayLike = False,
    repair: Callable[..., PyTree] | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    history: bool = False,
    progress: bool = False,
) -> LagrangianResult:
    """Minimise `fun(x)` subject to `constraints(x) <= 0`, by maximising the Lagrangian dual.

    Each value `min_x fun(x) + λ · constraints(x)` is a lower bound on the optimum, convex problem
    or not. The primal point is the mean of the minimisers under the master's weights, so for a
    discrete problem it solves the convex relaxation. The status is `CONVERGED` when that point is
    feasible and its value meets the bound, both within `tol`. Derivatives of the result are NaN.

    Args:
        fun: `fun(x, *args)` gives a scalar.
        constraints: `constraints(x, *args)` gives an array shaped like the multipliers.
        minimizer: `minimizer(multipliers, *args)` gives an exact minimiser of the Lagrangian, over
            whatever constraints were not relaxed.
        multipliers0: The start.
        method: The master: any method or optax optimizer, whose steps are projected on the
            multipliers' set; or a function from that set to one. The default is that of `minimize`.
        args: Further arguments of the four functions.
        equalities: Which constraints must hold with equality: a boolean, or one for each.
        repair: `repair(x, *args)` gives a feasible point near a recovered one.
        tol: The relative tolerance: by default 1e-6 in float64 and 1e-4 in float32.
        max_steps: The budget of calls of `minimizer`: by default 10,000.
        history: Record `dual_value` and `lower_bound` at each step.
        progress: Show a progress bar.

    Examples:
        >>> import jax.numpy as jnp, nonsmooth_jax as nsj
        >>> result = nsj.lagrangian_dual(
        ...     lambda x: x @ x / 2, lambda x: 2 - jnp.sum(x), lambda price: jnp.full(2, price), 0.0
        ... )
        >>> bool(result.success), round(float(result.lower_bound), 5)
        (True, 1.0)
    """
    for name, given in {"fun": fun, "constraints": constraints, "minimizer": minimizer}.items():
        require(callable(given), f"{name} must be callable, but is a {type(given).__name__}")
    require(repair is None or callable(repair), "repair must be callable")
    start = as_real_array("multipliers0", multipliers0)
    require(start.size > 0, "multipliers0 has no entries")
    require_finite("multipliers0", start)
    free = jnp.asarray(equalities, bool)
    require(free.shape in ((), start.shape), "equalities must be one boolean, or one for each")
    tol = resolve_tol(tol, tree.dtype(start))
    max_steps = resolve_max_steps(max_steps, DEFAULT_MAX_STEPS)
    require(max_steps > 0, "max_steps must be at least 1")
    require(not history or is_concrete(max_steps), "history needs a max_steps that is not traced")

    region = _multiplier_set(free, start.dtype)
    if method is None:
        method = default_method(region)
    elif not isinstance(method, optax.GradientTransformation):
        require(callable(method), "method must be a method, or a function from a set to one")
        method = method(region)
    args = args if isinstance(args, tuple) else (args,)
    problem = Packed((fun, constraints, minimizer, repair, args, method))
    return _solve(
        problem, start, free, tol, max_steps, int(max_steps) if history else None, progress
    )


def _multiplier_set(free: Array, dtype: Any) -> Box:
    return Box(jnp.where(free, -np.inf, 0).astype(dtype), np.inf)


def _confined(method: optax.GradientTransformation, region: Box) -> optax.GradientTransformation:
    """Give the set to a black-box method that has none, and project the steps of any other."""
    own = own_method(method)
    if own is not None and (given := own.region()) is not None and given[0] is None:
        return own.replace(constraint=region).as_transformation()

    def project(updates: Array, multipliers: Array) -> Array:
        return region.project(multipliers + updates) - multipliers

    return optax.chain(method, optax.stateless(project))


@functools.partial(jax.jit, static_argnames=("history_length", "progress"))
def _solve(
    problem: Packed,
    start: Array,
    free: Array,
    tol: Scalar,
    max_steps: int | Array,
    history_length: int | None,
    progress: bool,
) -> LagrangianResult:
    fun, constraints, minimizer, repair, args, method = problem.unpack()
    dtype, region = tree.dtype(start), _multiplier_set(free, start.dtype)

    def residuals(x: PyTree) -> Array:
        values = jnp.asarray(constraints(x, *args), dtype)
        shapes = f"constraints gave shape {values.shape}, but multipliers0 has {start.shape}"
        require(values.shape == start.shape, shapes)
        return values

    def negative_dual(multipliers: Array) -> Answer:
        # A step can round to just outside the set, where the value would be no bound.
        multipliers = region.project(multipliers)
        x = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), minimizer(multipliers, *args))
        values = residuals(x)
        bound = jnp.asarray(fun(x, *args), dtype) + tree.vdot(multipliers, values)
        return Answer(-bound, -values.astype(start.dtype), x)

    def run() -> LagrangianResult:
        master, first_guess = _confined(method, region), region.project(start)
        dual, mean = iterate_with_payload(
            negative_dual,
            first_guess,
            master,
            _DUAL_SHARE * tol,
            max_steps,
            history_length,
            progress,
        )
        _, last_residuals, last, _ = negative_dual(dual.x)
        bound, scale = -dual.value, 1 + tree.max_abs(last_residuals)

        def judged(x: PyTree) -> tuple[Array, PyTree, Array, Array]:
            x = x if repair is None else repair(x, *args)
            values, value = residuals(x), jnp.asarray(fun(x, *args), dtype)
            violation = jnp.max(jnp.where(free, jnp.abs(values), values), initial=0)
            error = jnp.maximum(violation / scale, jnp.abs(value - bound) / (1 + jnp.abs(bound)))
            return jnp.where(jnp.isnan(error), jnp.inf, error), x, value, violation

        # Where the Lagrangian is strictly convex, its minimiser can beat the mean.
        first, second = judged(mean), judged(last)
        error, x, value, violation = tree.where(first[0] <= second[0], first, second)
        status = first_status(
            (error <= tol, Status.CONVERGED),
            (dual.status == Status.UNBOUNDED, Status.INFEASIBLE),
            (dual.status == Status.CONVERGED, Status.STALLED),
            (True, dual.status),
        )
        history = dual.history and {
            "dual_value": -dual.history["value"],
            "lower_bound": -dual.history["best_value"],
        }
        return LagrangianResult(
            x=x,
            value=value,
            status=status,
            steps=dual.steps,
            gap=jnp.where(jnp.isnan(value - bound), jnp.inf, jnp.maximum(value - bound, 0)),
            dual=region.project(dual.x),
            history=history,
            lower_bound=bound,
            infeasibility=violation,
        )

    traced = Hoisted(run)
    return undefined_derivative(jax.lax.stop_gradient(traced)(), traced.constants)
