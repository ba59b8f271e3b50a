"""The front door for every method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax
from jax.tree_util import Partial

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.batching import sequential_on_cpu
from nonsmooth_jax.core.checks import (
    as_real_tree,
    is_concrete,
    require,
    require_finite,
    resolve_max_steps,
    resolve_tol,
)
from nonsmooth_jax.core.tracing import Hoisted, Packed
from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.driver.default import DEFAULT_MAX_STEPS, default_method
from nonsmooth_jax.driver.derivatives import attach_derivatives
from nonsmooth_jax.driver.iteration import iterate
from nonsmooth_jax.driver.oracle import make_oracle, scalar_objective
from nonsmooth_jax.driver.result import MinimizeResult
from nonsmooth_jax.methods.localization.ledger import find_cuts
from nonsmooth_jax.sets import ConvexSet


def minimize(
    fun: Callable[..., Array],
    x0: PyTree,
    method: optax.GradientTransformation | None = None,
    *,
    args: tuple[Any, ...] = (),
    constraint: ConvexSet | None = None,
    inequalities: Callable[[PyTree], PyTree] | None = None,
    tol: Scalar | None = None,
    max_steps: int | Array | None = None,
    history: bool = False,
    progress: bool = False,
) -> MinimizeResult:
    """Minimise a convex function, together with any penalty or constraint of the method.

    The call is compiled once for each `fun`. Pass data through `args` and it is not compiled
    again, whatever the numbers in `args`, `x0`, `tol` or one of our methods.

    Args:
        fun: `fun(x, *args)` gives a scalar. It may have kinks.
        x0: The start, any pytree of real arrays.
        method: One of our methods, or any optax optimizer. The default needs no tuning.
        args: Further arguments of `fun`.
        constraint: A set to stay in, for the default method. Other methods take their own.
        inequalities: `inequalities(x) <= 0` must hold, for the default method.
        tol: The relative tolerance: by default 1e-6 in float64 and 1e-4 in float32.
        max_steps: The budget: by default 10,000.
        history: Record `value`, `best_value`, `gap` and `stationarity` at each step, in arrays
            of length `max_steps` that are padded with NaN.
        progress: Show a progress bar.

    Returns:
        The best feasible point. Its `x` and `value` have implicit derivatives, which are NaN
        where they cannot be had.

    Raises:
        ValueError: For an argument that is visibly wrong. A traced one gives `NONFINITE`.

    Examples:
        >>> import jax.numpy as jnp, nonsmooth_jax as nsj
        >>> result = nsj.minimize(jnp.linalg.norm, jnp.zeros(3))
        >>> bool(result.success), float(result.value)
        (True, 0.0)
    """
    require(callable(fun), f"fun must be callable, but is a {type(fun).__name__}")
    x0 = as_real_tree("x0", x0)
    require(tree.size(x0) > 0, "x0 has no entries")
    require_finite("x0", x0)
    args = args if isinstance(args, tuple) else (args,)
    _refuse_nan(args)
    tol = resolve_tol(tol, tree.dtype(x0))
    max_steps = resolve_max_steps(max_steps, DEFAULT_MAX_STEPS)
    require(max_steps > 0, "max_steps must be at least 1")
    require(not history or is_concrete(max_steps), "history needs a max_steps that is not traced")

    if method is None:
        if inequalities is not None and not isinstance(inequalities, Partial):
            inequalities = Partial(inequalities)
        method = default_method(constraint, inequalities)
    elif constraint is not None or inequalities is not None:
        raise ValueError("give constraint and inequalities to the method, when you name one")
    elif not isinstance(method, optax.GradientTransformation):
        raise ValueError(
            "method must be an optax transformation, such as nsj.bundle() or optax.lbfgs(), but "
            f"is {method!r}"
        )
    history_length = int(max_steps) if history else None
    return _solve(Packed((fun, args, method)), x0, tol, max_steps, history_length, progress)


def _refuse_nan(args: tuple[Any, ...]) -> None:
    """Infinities pass, because they are the usual way to write a missing bound."""
    for position, argument in enumerate(args):
        for leaf in filter(is_concrete, Packed(argument).numbers):
            require(leaf == leaf, f"args[{position}] contains NaN")


@functools.partial(jax.jit, static_argnames=("history_length", "progress"))
def _solve(
    problem: Packed,
    x0: PyTree,
    tol: Scalar,
    max_steps: int | Array,
    history_length: int | None,
    progress: bool,
) -> MinimizeResult:
    fun, args, method = problem.unpack()
    optimizer = optax.with_extra_args_support(method)
    objective = Hoisted(scalar_objective(fun, args), x0)

    def run() -> tuple[MinimizeResult, PyTree]:
        oracle = make_oracle(objective, x0)
        return iterate(oracle, x0, optimizer, tol, max_steps, history_length, progress)

    # Nothing is differentiated through the steps, not even what a closure holds.
    traced = Hoisted(run)
    call = Hoisted.__call__
    if not progress and find_cuts(jax.eval_shape(optimizer.init, x0)) is not None:
        # In lockstep, every member would wait for the slowest in each of three nested loops.
        call = sequential_on_cpu(call)
    result, state = call(jax.lax.stop_gradient(traced))
    return attach_derivatives(result, objective, optimizer, state, traced.constants, tol)
