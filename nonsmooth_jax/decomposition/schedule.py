"""Which round comes next, when the leeway grows, and when the run ends."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core.loop import first_status
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.types import Array, Scalar
from nonsmooth_jax.decomposition.coordinator import Advice
from nonsmooth_jax.decomposition.record import Record

_FIRST_LEEWAY = 16.0
_GROWTH = 16.0
_TRIES = 6
# Rounds kept back from the budget for a last check.
_RESERVE = 5
_CHECK_SPACING = 10
_PATIENCE = 400
# A round in which the coordinator has nothing left to try counts as this many idle ones.
_SPENT_COST = 40


class Phase(enum.IntEnum):
    """What a round is for, in the order in which a check goes through them."""

    LEAD = 0
    ALLOCATE = 1
    REFUTE = 2
    PRICE = 3


class Settings(NamedTuple):
    """The user's choices.

    Attributes:
        tol: The relative tolerance.
        last_step: Where the budget ends.
        subproblem_steps: The budget of each subproblem.
        projecting: Whether the coordinator's points are projected on the coupling constraints.
        checks: The phases that a check may use.
    """

    tol: Scalar
    last_step: Array
    subproblem_steps: Array
    projecting: bool
    checks: frozenset[Phase]


class Schedule(NamedTuple):
    """Where a run stands.

    Attributes:
        phase: That of the next round.
        tries: Rounds so far in this phase.
        leeway: See `Coordinator`.
        checked: The step at which the latest check ended.
        due: The step at which the next begins, if nothing calls for one sooner.
        wants_bound: Whether the check in progress is to price.
        least_gap: The gap, and the coordinator's estimate, when each last fell.
        idle: Rounds since then.
    """

    phase: Array
    tries: Array
    leeway: Array
    checked: Array
    due: Array
    wants_bound: Array
    least_gap: Array
    idle: Array


class Outcome(NamedTuple):
    """What one round gave: a good point, a good bound, a proof of infeasibility, or a NaN."""

    has_point: Array
    has_bound: Array
    refuted: Array
    broken: Array


def begin(size: int, dtype: Any) -> Schedule:
    """The schedule for a master with `size` variables, which learns little in fewer steps."""
    zero, due = jnp.zeros((), jnp.int32), jnp.asarray(_CHECK_SPACING + min(2 * size, 20), jnp.int32)
    leeway, unknown = jnp.asarray(_FIRST_LEEWAY, dtype), jnp.full(2, jnp.inf, dtype)
    return Schedule(zero, zero, leeway, zero - _RESERVE, due, jnp.array(False), unknown, zero)


def objective_size(record: Record, typical: Array) -> Array:
    """What `tol` is relative to: the least that the optimum's magnitude can be, plus at most 1."""
    least = jnp.abs(jnp.clip(0, record.lower, record.upper))
    one_sided = jnp.isinf(record.upper) & jnp.isfinite(record.lower)
    return jnp.where(one_sided, jnp.abs(record.lower), least) + jnp.minimum(typical, 1)


def advance(
    plan: Schedule,
    settings: Settings,
    steps: Array,
    record: Record,
    advice: Advice,
    outcome: Outcome,
    typical: Array,
) -> tuple[Schedule, Array, Array]:
    """The schedule after a round, whether to restart the coordinator, and the status."""
    eps = float(jnp.finfo(typical.dtype).eps)
    size, gap = objective_size(record, typical), record.upper - record.lower
    allowed, leading = settings.tol * size, plan.phase == Phase.LEAD
    solved = advice.gap <= jnp.maximum(allowed / 2, 32 * eps * size)
    last = (settings.last_step - steps <= _RESERVE) & (settings.last_step - plan.checked > _RESERVE)
    urgent = advice.cramped | advice.spent | last | (solved & (steps >= plan.checked + 3))
    checking = ~leading | urgent | (steps >= plan.due)

    wants_bound = jnp.where(leading, ~outcome.has_bound, plan.wants_bound)
    again = ~leading & (plan.tries + 1 < _TRIES) & (settings.last_step - steps > 2)
    wanted = {
        Phase.ALLOCATE: ~outcome.has_point & (leading | (again & (plan.phase == Phase.ALLOCATE))),
        Phase.REFUTE: jnp.isinf(record.upper) & (plan.phase < Phase.REFUTE),
        Phase.PRICE: jnp.where(plan.phase == Phase.PRICE, again & ~outcome.has_bound, wants_bound),
    }
    phase = jnp.zeros_like(plan.phase)
    for candidate in sorted(settings.checks, reverse=True):
        phase = jnp.where(checking & wanted[candidate], candidate.value, phase)
    ended = checking & (phase == Phase.LEAD)
    grow = ended & advice.cramped
    restart = grow | (ended & advice.spent)

    gaps = jnp.stack([gap, advice.gap])
    fell = gaps < 0.99 * plan.least_gap
    advanced = fell[0] | (fell[1] & ~solved) | grow
    idle = plan.idle + jnp.where(restart, _SPENT_COST, jnp.where(solved, 2, 1))
    moved = Schedule(
        phase=phase,
        tries=jnp.where(~leading & (phase == plan.phase), plan.tries + 1, 0),
        leeway=jnp.where(grow, _GROWTH * plan.leeway, plan.leeway),
        checked=jnp.where(ended, steps, plan.checked),
        due=jnp.where(ended, steps + jnp.maximum(_CHECK_SPACING, steps // 8), plan.due),
        wants_bound=wants_bound,
        least_gap=jnp.where(grow, jnp.inf, jnp.where(fell, gaps, plan.least_gap)),
        idle=jnp.where(advanced, 0, idle),
    )
    exhausted = moved.leeway > eps**-0.7
    falling = record.upper < -typical * jnp.where(exhausted, eps**-0.4, 1 / eps)
    status = first_status(
        # Bounds that cross by more than rounding refute a subsystem's convexity or its claims.
        (gap < -jnp.maximum(allowed, eps**0.5 * (size + typical)), Status.STALLED),
        (gap <= allowed, Status.CONVERGED),
        (outcome.refuted, Status.INFEASIBLE),
        (falling & jnp.isinf(record.lower), Status.UNBOUNDED),
        (outcome.broken & exhausted, Status.NONFINITE),
        (exhausted | (moved.idle >= _PATIENCE), Status.STALLED),
    )
    return moved, restart, status
