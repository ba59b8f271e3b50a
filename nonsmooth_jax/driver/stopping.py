"""When a run has earned `CONVERGED`, and when it has stalled."""

from typing import NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.loop import RUNNING, first_status
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.methods.protocol import Report, scalar

# A run has stalled after this many steps that move by rounding error alone and improve nothing.
_IDLE_STEPS = 30
_ROUNDING_ULPS = 32
# A computed lower bound is trusted to this many units in the last place.
_BOUND_ULPS = 2


class Evidence(NamedTuple):
    """What a run has established so far.

    Attributes:
        lower_bound: The greatest lower bound.
        unit: What counts as a large error where the objective is near zero. It is at most 1, and
            less for an objective that is small throughout.
        steepest: The largest norm of a subgradient.
        flattest: The least stationarity.
        idle: Steps in a row that achieved nothing.
    """

    lower_bound: Array
    unit: Array
    steepest: Array
    flattest: Array
    idle: Array


class Verdict(NamedTuple):
    """The status after a step, the merit of its point, and whether that point is the proof."""

    status: Array
    merit: Array
    certified: Array


def no_evidence(x0: PyTree) -> Evidence:
    """The evidence before the first step."""
    zero, infinity = scalar(x0, 0), scalar(x0, jnp.inf)
    return Evidence(scalar(x0, -jnp.inf), zero, zero, infinity, jnp.zeros((), jnp.int32))


def gap(value: Array, evidence: Evidence) -> Array:
    """A bound on `value - optimum`. A lower bound above the value is refuted, and gives none."""
    excess = value - evidence.lower_bound
    rounding = _ROUNDING_ULPS * jnp.finfo(value.dtype).eps * (jnp.abs(value) + evidence.unit)
    return jnp.where(excess >= -rounding, jnp.maximum(excess, 0), jnp.inf)


def judge(
    evidence: Evidence, report: Report, grad_norm: Array, best: Array, tol: Scalar
) -> tuple[Evidence, Verdict]:
    """Weigh one step, whose report has every field up to `status` filled in."""
    objective, stationarity, error, movement, infeasibility, bound, own_status = map(
        jnp.asarray,
        (
            report.objective,
            report.stationarity,
            report.cut_error,
            report.movement,
            report.infeasibility,
            report.lower_bound,
            report.status,
        ),
    )
    usable = (infeasibility <= tol) & jnp.isfinite(objective)
    merit = jnp.where(usable, objective, jnp.inf)
    reach = 1 + tree.norm(report.point)

    moved = movement > _ROUNDING_ULPS * jnp.finfo(merit.dtype).eps
    advanced = moved | (merit < best) | (stationarity < evidence.flattest)
    exact = usable & (stationarity == 0)
    bound -= _BOUND_ULPS * jnp.finfo(merit.dtype).eps * _finite(jnp.abs(bound))
    bound = jnp.where(exact & (infeasibility == 0), jnp.fmax(bound, objective - error), bound)
    size = jnp.maximum(_finite(jnp.abs(objective)), _finite(grad_norm) * reach)
    evidence = Evidence(
        lower_bound=jnp.fmax(evidence.lower_bound, bound),
        unit=jnp.minimum(1, jnp.fmax(evidence.unit, size)),
        steepest=jnp.maximum(evidence.steepest, _finite(grad_norm)),
        flattest=jnp.fmin(evidence.flattest, stationarity),
        idle=jnp.where(advanced, 0, evidence.idle + 1),
    )
    stalled = (evidence.idle >= _IDLE_STEPS) | (own_status == Status.STALLED)

    best = jnp.minimum(best, merit)
    closed = jnp.isfinite(best) & (gap(best, evidence) <= tol * (jnp.abs(best) + evidence.unit))
    # No point within `reach` is better by more than this.
    local_gap = error + stationarity * reach
    # A large objective would excuse any slope, so the slope must also have fallen. From a warm
    # start it cannot fall far, and is accepted once it is both tiny and as small as it will get.
    flat = (stationarity <= tol * evidence.steepest) | (
        stalled & (local_gap <= tol * evidence.unit)
    )
    stationary = usable & flat & (local_gap <= tol * (jnp.abs(objective) + evidence.unit))

    if report.extras and "proved" in report.extras:
        # Both are struck from a report that rests on doubtful subgradients.
        supported = jnp.isfinite(stationarity) | jnp.isfinite(evidence.lower_bound)
        closed, stationary = report.extras["proved"] & supported, jnp.array(False)
        stalled = own_status == Status.STALLED

    broken = jnp.isnan(objective) | (objective == -jnp.inf)
    status = first_status(
        (broken, Status.NONFINITE),
        (closed | stationary, Status.CONVERGED),
        (own_status != RUNNING, own_status),
        (stalled, Status.STALLED),
    )
    return evidence, Verdict(status, merit, stationary)


def _finite(number: Array) -> Array:
    return jnp.where(jnp.isfinite(number), number, 0)
