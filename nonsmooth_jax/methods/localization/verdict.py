"""What a cut-based method's certificate proves, and whether there is any point in going on."""

from typing import NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.loop import first_status
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.methods.localization.domain import Domain
from nonsmooth_jax.methods.localization.knowledge import Knowledge, News
from nonsmooth_jax.methods.localization.search import Certificate
from nonsmooth_jax.methods.protocol import Report, scalar


class Evidence(NamedTuple):
    """The state after a step, with any bound of the method's own, and the error allowed."""

    known: Knowledge
    news: News
    proof: Certificate
    lower_bound: Scalar
    allowed: Array


class Headway(NamedTuple):
    """Steps since the value or the certificate improved, and the certificate's best bound."""

    idle_steps: Array
    least_bound: Array


def first_report(x: PyTree) -> Report:
    """The report before the first oracle call, which belongs at `x`."""
    never, no = scalar(x, jnp.inf), jnp.array(False)
    extras = {"proved": no, "nonconvex": no, "best_cut_error": never}
    return Report(
        objective=never,
        infeasibility=never,
        lower_bound=-never,
        stationarity=never,
        cut_error=never,
        status=first_status(),
        target=x,
        extras=extras | {"aggregate": tree.zeros_like(x)},
    )


def judge(
    domain: Domain, evidence: Evidence, last: Report, headway: Headway, stuck: Array, patience: int
) -> tuple[Report, Headway]:
    """Write the report on a step."""
    known, news, proof, own_bound, allowed = evidence
    info = jnp.finfo(domain.dtype)
    trusted = known.feasible & ~known.nonconvex
    lower = jnp.fmax(jnp.fmax(known.best - proof.gap, own_bound), jnp.asarray(last.lower_bound))
    lower = jnp.where(trusted, lower, -jnp.inf)
    bound = jnp.fmin(proof.bound, known.best - lower)
    # No bound is better than the rounding of the value itself, unless the cuts meet exactly.
    bound += 2 * info.eps * jnp.abs(known.best) * (bound > 0)
    bound = jnp.where(known.feasible, bound, jnp.inf)
    closed = bound <= allowed

    significant = news.decrease > jnp.maximum(1e-3 * allowed, known.resolution)
    advanced = news.fresh | significant | (bound < 0.9 * headway.least_bound)
    # Where only rounding is left, or the same point comes again, waiting is of little use.
    spent = (bound <= 8 * known.resolution) | (stuck & news.reading.usable)
    idle = jnp.where(advanced, 0, headway.idle_steps + jnp.where(spent, patience // 8, 1))
    least = jnp.where(advanced, jnp.minimum(bound, headway.least_bound), headway.least_bound)

    escaped = tree.max_abs(known.centre) > info.max**0.35 * (1 + tree.max_abs(known.origin))
    status = first_status(
        (~known.feasible & (proof.bound < 0.999 * known.violation), Status.INFEASIBLE),
        (known.feasible & escaped & (news.decrease > allowed), Status.UNBOUNDED),
        ((idle >= patience) | (closed & known.nonconvex), Status.STALLED),
    )
    report = _describe(domain, evidence, last, closed & trusted)
    return report._replace(lower_bound=lower, status=status), Headway(idle, least)


def _describe(domain: Domain, evidence: Evidence, last: Report, proved: Array) -> Report:
    """The aggregate cut, written at the best point and at the latest."""
    known, reading, proof = evidence.known, evidence.news.reading, evidence.proof
    assert last.extras is not None
    # A step that looked for no certificate keeps the last, unless the best point has moved.
    error = last.extras["best_cut_error"]
    error = jnp.where(evidence.news.decrease > 0, jnp.inf, error)
    renewed = jnp.isfinite(proof.error)
    error = jnp.where(renewed, proof.error, error)
    error = jnp.where(known.feasible & ~known.nonconvex, error, jnp.inf)
    slope = jnp.where(renewed, proof.slope, domain.flatten(last.extras["aggregate"]))

    offered = reading.usable & reading.feasible
    objective = jnp.where(offered, reading.height + reading.doubt, jnp.inf)
    there = objective - known.best - tree.vdot(slope, reading.point - known.centre)
    return last._replace(
        objective=objective,
        infeasibility=jnp.where(offered, 0, jnp.inf),
        stationarity=jnp.where(jnp.isfinite(error), tree.norm(slope), jnp.inf),
        cut_error=jnp.where(offered, error + there, jnp.inf),
        extras={
            "proved": proved,
            "nonconvex": known.nonconvex,
            "best_cut_error": error,
            "aggregate": domain.unflatten(slope),
        },
    )
