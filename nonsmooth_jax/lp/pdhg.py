"""PDHG, for large models."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nonsmooth_jax.core.loop import RUNNING, Loop
from nonsmooth_jax.core.progress import ProgressBar
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.types import Array, Scalar
from nonsmooth_jax.lp.first_order import search
from nonsmooth_jax.lp.first_order.halpern import Pair
from nonsmooth_jax.lp.first_order.method import RestartedPDHG, iteration_work
from nonsmooth_jax.lp.first_order.scaling import equilibrate
from nonsmooth_jax.lp.model import LinearProgram
from nonsmooth_jax.lp.result import Answer, Interrupted
from nonsmooth_jax.lp.verification import Verifier

DEFAULT_STEPS = 500_000
# Outside jit, the clock and Ctrl-C are heeded after about this much work.
_WORK_BETWEEN_LOOKS = 1e10
_MOST_TIGHTENINGS = 4


def pdhg(
    lp: LinearProgram,
    start: Pair,
    *,
    tol: Scalar,
    max_steps: int | Array,
    history: bool = False,
    progress: bool = False,
) -> Answer:
    """Solve a minimisation that has no NaN and no crossed bounds, in traceable code."""
    verifier = Verifier(lp)
    units, run = _begin(verifier, start, history)
    method = RestartedPDHG(verifier, units, tol, max_steps)
    return _answer(search.advance(method, run, max_steps, progress), jnp)


def pdhg_in_parts(
    verifier: Verifier,
    start: Pair,
    *,
    tol: float,
    max_steps: int,
    true_error: Callable[[Answer], float] | None = None,
    deadline: float = math.inf,
    history: bool = False,
    progress: bool = False,
) -> Answer:
    """Solve the verifier's program, coming back to Python several times a second.

    Args:
        verifier: It carries the program, which is concrete.
        start: The first point and multipliers.
        tol: What the verifier's errors must meet.
        max_steps: The most iterations to spend.
        true_error: Measures an answer on the model that the program stands for. While that
            misses `tol`, the run goes on to a tighter tolerance.
        deadline: When to stop, by `time.monotonic`.
        history: Record the value, the residuals and the gap at each check.
        progress: Show a bar.

    Raises:
        Interrupted: On Ctrl-C, with the best `Answer` so far.
    """
    lp = verifier.lp
    units, run = _begin(verifier, start, history)
    stride = max(1, int(_WORK_BETWEEN_LOOKS / iteration_work(lp.A)))
    bar = ProgressBar() if progress else None
    wanted, tightenings = tol, 0
    try:
        while time.monotonic() < deadline:
            method = RestartedPDHG(verifier, units, lp.dtype.type(wanted), np.int32(max_steps))
            stop = np.int32(min(int(run.steps) + stride, max_steps))
            run = jax.block_until_ready(search.advance(method, run, stop))
            if bar is not None:
                bar.show(run.steps, max_steps, {"error": run.merit})
            status = int(run.status)
            if status == Status.CONVERGED and true_error and tightenings < _MOST_TIGHTENINGS:
                error = true_error(_answer(run, np))
                if error > tol:
                    wanted = float(run.merit) * max(0.9 * tol / error, 0.01)
                    tightenings, status = tightenings + 1, Status.MAX_STEPS
                    run = run._replace(status=_like(run.status, status))
            if status != Status.MAX_STEPS or int(run.steps) >= max_steps:
                break
    except KeyboardInterrupt:
        raise Interrupted(_answer(run, np)) from None  # type: ignore[arg-type]
    finally:
        if bar is not None:
            bar.show(run.steps, max_steps, {"error": run.merit}, last=True)
    return _answer(run, np)


@functools.partial(jax.jit, static_argnames="history", inline=True)
def _begin(verifier: Verifier, start: Pair, history: bool) -> tuple[Pair, Loop]:
    units = equilibrate(verifier.lp.A)
    return units, search.begin(RestartedPDHG(verifier, units), start, history)


def _like(array: Array, value: int) -> Array:
    """The same placement as `array`, since another would compile the loop again."""
    return jax.device_put(np.int32(value), array.sharding if array.committed else None)


def _answer(run: Loop, xp: Any) -> Answer:
    parts = run.best, run.state.rays, run.status, run.steps, run.history
    (x, y), rays, status, steps, history = jax.device_get(parts) if xp is np else parts
    return Answer(
        x=x,
        y=y,
        status=xp.where(status == RUNNING, np.int32(Status.MAX_STEPS), status),
        steps=steps,
        primal_ray=xp.where(status == Status.UNBOUNDED.value, rays.x, 0),
        dual_ray=xp.where(status == Status.INFEASIBLE.value, rays.y, 0),
        history=history,
    )
