"""Look for a point where the model is lower by a given depth, or for proof that there is none.

The proximal point for a weight is also the projection of the centre on a level set of the model,
and a smaller weight gives a deeper level. So one search over the weight serves the proximal, level
and cutting-plane methods, and finds every method's certificate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array, Scalar
from nonsmooth_jax.methods.localization import subproblem
from nonsmooth_jax.methods.localization.cuts import Cuts
from nonsmooth_jax.methods.localization.domain import Domain
from nonsmooth_jax.methods.localization.subproblem import Model, Solution, Walls, weighted

# The part of the predicted decrease that is given up to stay strictly inside the inequalities.
_MARGIN = 0.2
_SOLVES = 16
_CANCELLATION_ULPS = 64


class Question(NamedTuple):
    """What a search works from.

    Attributes:
        centre: The best point.
        cuts: The bundle.
        walls: What is known of the set.
        feasible: Whether the centre is. If not, the function is the largest violation.
        goal: A bound this small ends the search.
        least_depth: A smaller predicted decrease is not worth an oracle call.
        known_gap: A bound on the centre's error from earlier steps.
        steepest: The largest magnitude that each entry of a subgradient has had.
        tol: The relative tolerance.
    """

    centre: Array
    cuts: Cuts
    walls: Walls
    feasible: Array
    goal: Array
    least_depth: Array
    known_gap: Array
    steepest: Array
    tol: Array


class Certificate(NamedTuple):
    """The aggregate cut: `f(y) >= f(centre) - error + slope · (y - centre)` for feasible `y`.

    Attributes:
        slope: The aggregate subgradient, with the normals of the constraints.
        error: Its linearisation error.
        gap: A true bound on `f(centre) - optimum`, which needs a set that bounds the cut.
        bound: The gap, or the error if that is less and the slope has cancelled.
    """

    slope: Array
    error: Array
    gap: Array
    bound: Array


class Answer(NamedTuple):
    """What a search found.

    Attributes:
        point: The minimiser of the last subproblem.
        predicted: The model's decrease there.
        length: The squared length of the step, in the enlarged metric.
        stretch: The factor by which the metric was enlarged.
        weights: The multipliers of the cuts.
        walls: The walls, with their multipliers.
        certificate: What the multipliers prove.
    """

    point: Array
    predicted: Array
    length: Array
    stretch: Array
    weights: Array
    walls: Walls
    certificate: Certificate


class _Progress(NamedTuple):
    answer: Answer
    stretch: Array
    margin: Array
    solves: Array
    done: Array


def no_answer(question: Question) -> Answer:
    """The answer of a search that did not run."""
    centre, cuts = question.centre, question.cuts
    zero, never = jnp.zeros((), centre.dtype), jnp.full((), jnp.inf, centre.dtype)
    certificate = Certificate(jnp.zeros_like(centre), never, never, never)
    return Answer(centre, zero, zero, zero + 1, cuts.weights, question.walls, certificate)


def search(
    domain: Domain, question: Question, metric: Array, depth: Scalar, fraction: Scalar
) -> Answer:
    """Enlarge the metric until the predicted decrease is `min(depth, fraction * bound)`."""
    cuts, feasible = question.cuts, question.feasible
    eps = jnp.finfo(domain.dtype).eps
    counted = cuts.is_objective | ~feasible
    offsets = cuts.errors - jnp.where(feasible, 0, jnp.min(cuts.errors))
    cold = (jnp.arange(len(offsets)) == jnp.argmin(jnp.where(counted, offsets, jnp.inf))) * eps
    dense = metric.ndim == 2
    rows = dot(cuts.slopes, metric) if dense else cuts.slopes * metric
    # A feasibility cut is tightened in proportion to `v`, at a price set by its multiplier.
    lengths = jnp.linalg.norm(rows, axis=1)
    loads = (cuts.weights + cold) * lengths
    price = jnp.maximum(jnp.sum(jnp.where(counted, 0.01 * loads, loads)), eps * jnp.max(lengths))
    tightening = lengths / jnp.where(price > 0, price, 1)

    def attempt(now: _Progress) -> _Progress:
        shares = jnp.where(counted, 1, now.margin * tightening)
        warm = jnp.sum(jnp.where(counted, now.answer.weights, 0)) > 0
        weights = jnp.where(warm, now.answer.weights, cold)
        total, walls = dot(shares, weights), now.answer.walls
        walls = walls._replace(weights=jnp.where(warm, walls.weights / total, 0))
        model = Model(question.centre, cuts.slopes, now.stretch * rows, offsets, shares)
        found = subproblem.solve(domain, model, now.stretch * metric, weights / total, walls)

        flat_part = weighted(found.weights, offsets) + found.normal_error
        predicted = flat_part + found.length
        mass = jnp.sum(jnp.where(counted, found.weights, 0))
        # The margins have left no room, if the objective gets so little of the weight.
        crowded = ~(mass > 0.3)
        scale = jnp.where(crowded, 0, 1 / mass)
        certificate = _certify(domain, question, offsets, found, scale, dense)
        walls = found.walls._replace(weights=found.walls.weights * scale)
        answer = Answer(
            found.point,
            predicted,
            found.length,
            now.stretch,
            found.weights * scale,
            walls,
            certificate,
        )

        # Within the margins, only the part `mass` of the bound can be reached.
        bound = mass * jnp.minimum(certificate.bound, question.known_gap)
        wanted = jnp.maximum(jnp.minimum(depth, fraction * bound), question.least_depth)
        shallow = (predicted < wanted) & ~crowded
        # The decrease is concave in the weight's inverse, so this does not overshoot by much.
        growth = jnp.clip((wanted - flat_part) / found.length, 1.5, eps**-0.5)
        stretch = now.stretch * jnp.where(shallow & found.complete, jnp.sqrt(growth), 1)
        margin = jnp.where(now.margin > 1e-4, now.margin / 30, 0)
        satisfied = ~shallow & ~crowded & found.complete
        hopeless = ~(stretch < eps**-2) | ~jnp.isfinite(predicted)
        return _Progress(
            answer,
            stretch,
            margin=jnp.where(crowded, margin, now.margin),
            solves=now.solves + 1,
            done=satisfied | hopeless | (certificate.bound <= question.goal),
        )

    limit = _SOLVES + len(question.walls.levels) * domain.is_general
    first = no_answer(question)
    begun = _Progress(
        first, first.stretch, _MARGIN * first.stretch, jnp.zeros((), jnp.int32), jnp.array(False)
    )
    return jax.lax.while_loop(lambda now: ~now.done & (now.solves < limit), attempt, begun).answer


def _certify(
    domain: Domain, question: Question, offsets: Array, found: Solution, scale: Array, dense: bool
) -> Certificate:
    """Any non-negative weights give a valid cut, so nothing here trusts the QP."""
    weights, slopes = found.weights * scale, question.cuts.slopes
    slope = dot(weights, slopes)
    error = jnp.where(scale > 0, weighted(weights, offsets), jnp.inf)
    gap = error + domain.descent(slope, question.centre)
    slope, error = slope + found.normal * scale, error + found.normal_error * scale

    size = dot(weights, jnp.max(jnp.abs(slopes), axis=1))
    # A set that couples the variables carries rounding from one entry to another.
    steepest = jnp.max(question.steepest) if domain.is_general else question.steepest
    rounding = _CANCELLATION_ULPS * jnp.finfo(domain.dtype).eps
    cancelled = jnp.all(jnp.abs(slope) <= rounding * jnp.minimum(size, steepest))
    bound = jnp.where(cancelled, error, jnp.inf)
    if not dense:
        # Too few cuts to surround a minimiser: settle for a slope that has fallen by `tol`.
        flat = question.feasible & jnp.all(jnp.abs(slope) <= question.tol * steepest)
        nearby = error + tree.norm(slope) * (1 + tree.norm(question.centre))
        bound = jnp.minimum(bound, jnp.where(flat, nearby, jnp.inf))
    return Certificate(slope, error, gap, jnp.fmin(gap, bound))
