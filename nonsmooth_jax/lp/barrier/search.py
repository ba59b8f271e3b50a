"""The interior-point method's loop: an optimum if there is one, and otherwise a proof.

On a model with no optimum the iterates usually run off along a ray, which is then the proof. When
they jam instead, two easier models settle the matter. With zero costs, every dual iterate is close
to a Farkas vector, if one exists. With zero bounds, every primal iterate is close to a ray.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nonsmooth_jax.core import loop as loops
from nonsmooth_jax.core import tree
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.lp.barrier import mehrotra
from nonsmooth_jax.lp.barrier.gram import Pairs
from nonsmooth_jax.lp.barrier.problem import Problem, equilibrating_units
from nonsmooth_jax.lp.verification import Verifier

OPTIMUM, ZERO_COSTS, ZERO_BOUNDS = range(3)
RECORDED = ("value", "primal_residual", "dual_residual", "gap")

# A phase ends after this many steps in which nothing fell to `_PROGRESS` of its lowest.
_PATIENCE = 8
_PROGRESS = 0.9
# The merit of a point that was not worth measuring. Among those the latest is kept.
_UNMEASURED = 1e30
# An iterate this many times larger than expected may be a ray.
_RUNAWAY = 100


class Search(NamedTuple):
    """The state of the loop.

    Attributes:
        method: The iterate.
        phase: Which of the three models it belongs to.
        fresh: The phase has yet to begin.
        lowest: The phase's lowest complementarity, two residuals and measured error.
        idle: Steps since one of those fell.
        primal_ray: A verified ray, or zero.
        dual_ray: A verified Farkas vector, or zero.
        feasible: The last point of the model with zero costs, which ends when it is feasible.
    """

    method: mehrotra.State
    phase: Array
    fresh: Array
    lowest: Array
    idle: Array
    primal_ray: Array
    dual_ray: Array
    feasible: Array


def begin(shape: tuple[int, int], dtype: Any, history_length: int | None) -> loops.Loop:
    """A run that has taken no step. It is built with NumPy, and so costs no compilation."""
    zeros: Any = functools.partial(np.zeros, dtype=dtype)
    x, y, both, count = zeros(shape[1]), zeros(shape[0]), zeros((2, sum(shape))), np.int32(0)
    method = mehrotra.State(mehrotra.Point(x, y, both, both), *map(zeros, [(), (), 2, ()]))
    search = Search(method, count, np.True_, zeros(4), count, x, y, x)  # type: ignore[arg-type]
    run = loops.start(search, (x, y), dtype)
    if history_length is None:
        return run
    return run._replace(history=dict.fromkeys(RECORDED, zeros(history_length) + np.nan))


@functools.partial(jax.jit, static_argnames=("watched", "progress"))
def advance(
    verifier: Verifier,
    pairs: Pairs | None,
    run: loops.Loop,
    tol: Array,
    max_steps: Array,
    *,
    watched: bool,
    progress: bool,
) -> loops.Loop:
    """Continue a run. If it is `watched`, every iterate is measured, not only promising ones."""
    lp: Any = verifier.lp
    bounds = jnp.block([[lp.lower, lp.row_lower], [lp.upper, lp.row_upper]])
    problem = Problem(lp.c, verifier.quadratic, lp.A, pairs, bounds, equilibrating_units(lp.A))
    step = functools.partial(_step, verifier, problem, tol, watched)
    length = None if run.history is None else run.history["value"].size
    return loops.run(step, run, max_steps=max_steps, history_length=length, progress=progress)


def _in_phase(problem: Problem, phase: Array) -> Problem:
    c, quadratic = jax.tree.map(
        lambda costs: jnp.where(phase == ZERO_COSTS, 0, costs), (problem.c, problem.quadratic)
    )
    bounds = jnp.where((phase == ZERO_BOUNDS) & jnp.isfinite(problem.bounds), 0, problem.bounds)
    return problem._replace(c=c, quadratic=quadratic, bounds=bounds)


def _step(
    verifier: Verifier, problem: Problem, tol: Array, watched: bool, run: loops.Loop
) -> tuple[Search, loops.Observation]:
    search, phase = run.state, run.state.phase
    problem = _in_phase(problem, phase)
    method = jax.lax.cond(
        search.fresh, lambda: mehrotra.start(problem), lambda: mehrotra.step(problem, search.method)
    )
    x, y = verifier.clip(method.point.x, method.point.y)
    eps = float(jnp.finfo(x.dtype).eps)

    # Measuring costs as much as a small step, so it waits until the gap could be small enough.
    complementarity = jnp.sum(method.point.s * method.point.z)
    objective = jnp.abs(jnp.sum((problem.c + problem.gradient(x)) * x))
    scale = verifier.x_unit * verifier.cost_unit + objective
    near = complementarity <= 2 * jnp.maximum(tol, eps**0.5) * scale
    unmeasured = jnp.full((), _UNMEASURED, x.dtype)

    def measure() -> tuple[Array, Array, dict[str, Array]]:
        errors = verifier.errors(x, y)
        record = {name: getattr(errors, name) for name in RECORDED if watched}
        return jnp.fmin(errors.worst, unmeasured), jnp.fmin(errors.primal, unmeasured), record

    if watched:
        worst, infeasibility, record = measure()
    else:
        worst, infeasibility, record = jax.lax.cond(
            near | (phase == ZERO_COSTS), measure, lambda: (unmeasured, unmeasured, {})
        )
    optimal = (phase == OPTIMUM) & near & (worst <= tol)
    feasible = (phase == ZERO_COSTS) & (infeasibility <= tol)

    error = jnp.where(phase == OPTIMUM, worst, jnp.where(phase == ZERO_COSTS, infeasibility, 1))
    levels = jnp.hstack([complementarity, jnp.maximum(method.remaining, eps), error])
    counted = jnp.where(jnp.arange(4) == 3, near, ~near)
    lowest = jnp.where(search.fresh, jnp.inf, search.lowest)
    fell = counted & (levels < _PROGRESS * lowest)
    idle = jnp.where(fell.any(), 0, search.idle + 1)
    jammed = idle >= _PATIENCE

    search = _seek_rays(verifier, problem, search._replace(method=method), near & ~optimal, jammed)
    has_ray, refuted = search.primal_ray.any(), search.dual_ray.any() & ~optimal
    # A run that came this close has met the limit of the precision, not a contradiction.
    exhausted = jammed & ((phase != OPTIMUM) | (run.merit <= eps**0.5))
    found = feasible | (phase == ZERO_BOUNDS)
    status = loops.first_status(
        (optimal, Status.CONVERGED),
        (refuted, Status.INFEASIBLE),
        (has_ray & found, Status.UNBOUNDED),
        (exhausted & ~feasible, Status.STALLED),
    )
    ends = feasible | ((phase == OPTIMUM) & (jammed | has_ray))
    seen = loops.Observation(
        candidate=(x, y),
        merit=jnp.where(phase == OPTIMUM, worst, jnp.inf),
        status=status,
        record=record,
        certified=optimal,
        cost=1 - search.fresh,
    )
    search = search._replace(
        phase=phase + ends,
        fresh=ends,
        lowest=jnp.where(fell, levels, lowest),
        idle=idle,
        feasible=jnp.where(phase == ZERO_COSTS, x, search.feasible),
    )
    return search, seen


def _seek_rays(
    verifier: Verifier, problem: Problem, search: Search, stuck: Array, jammed: Array
) -> Search:
    """Try the iterate as a ray of either kind, if anything suggests that it is one."""
    method, columns = search.method, problem.c.size
    x, y = method.point.x, method.point.y
    sizes = jnp.concatenate(
        [
            x / (method.primal_size * problem.units[:columns]),
            y * (problem.units[columns:] / method.dual_size),
        ]
    )
    suspect = (tree.max_abs(sizes) > _RUNAWAY) | (search.phase != OPTIMUM) | stuck | jammed

    def verify() -> tuple[Array, Array]:
        direction, descends = verifier.primal_ray(x)
        farkas, refutes = verifier.dual_ray(y)
        return jnp.where(descends, direction, search.primal_ray), jnp.where(refutes, farkas, 0)

    rays = jax.lax.cond(suspect, verify, lambda: (search.primal_ray, search.dual_ray))
    return search._replace(primal_ray=rays[0], dual_ray=rays[1])
