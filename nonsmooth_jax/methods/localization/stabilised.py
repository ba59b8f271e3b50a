"""What the proximal, level and cutting-plane methods have in common."""

from typing import NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.checks import require
from nonsmooth_jax.core.struct import static
from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array, Scalar
from nonsmooth_jax.methods.localization.domain import Domain
from nonsmooth_jax.methods.localization.engine import RETREAT, Choice, CutMethod, Turn
from nonsmooth_jax.methods.localization.metric import balance, dilate, remember_sizes
from nonsmooth_jax.methods.localization.search import Answer, search

# Up to this dimension the metric is a full matrix, and no cut is ever aggregated.
DENSE_LIMIT = 256
# Beyond it, more cuts save calls, until the products of long cuts cost more than they save.
_MANY_CUTS, _FEW_CUTS, _LONG_CUT = 120, 50, 5000
# The first step is this part of `1 + ‖x‖`.
_FIRST_STEP = 0.3
# A step is serious if this part of the predicted decrease comes true.
_SERIOUS = 0.1
_LARGEST_DILATION = 2.0
# A step is a probe for the certificate if it promises less than this many of the least depths.
_PROBE = 3.0


class Stabiliser(NamedTuple):
    """How far, and in which directions, the model is trusted.

    Attributes:
        metric: The matrix or diagonal `B` of steps `d = B z`.
        aggregate: The latest aggregate subgradient.
        predicted: The decrease that the model promised at the latest point.
        depth: The decrease that was asked of it.
        streak: Serious steps in a row, or minus the null steps in a row.
        slope_sizes: The recent magnitude of each entry of the subgradient.
        probing: Whether the latest step only served the certificate.
    """

    metric: Array
    aggregate: Array
    predicted: Array
    depth: Array
    streak: Array
    slope_sizes: Array
    probing: Array


class Plan(NamedTuple):
    """A factor for the metric, and the decrease to look for: `min(depth, fraction * gap)`."""

    factor: Scalar
    depth: Scalar
    fraction: Scalar


class Stabilised(CutMethod):
    """A method whose next point minimises the model plus a distance from the best point."""

    memory: int | None = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        whole = self.memory is None or (isinstance(self.memory, int) and self.memory >= 3)
        require(whole, f"memory must be a whole number of at least 3, but is {self.memory!r}")

    def plan(self, own: Stabiliser, turn: Turn, ratio: Array) -> Plan:
        """Adapt to `ratio`, the part of the predicted decrease that came true."""
        raise NotImplementedError

    def capacity(self, size: int) -> tuple[int, bool]:
        if self.memory is not None:
            return self.memory, self.memory >= size + 4
        if size <= DENSE_LIMIT:
            return 2 * size + 8, True
        return _MANY_CUTS if size <= _LONG_CUT else _FEW_CUTS, False

    def begin(self, domain: Domain, x: Array) -> tuple[Array, Stabiliser]:
        zero, flat = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        streak, probing = jnp.zeros((), jnp.int32), jnp.array(False)
        return x, Stabiliser(self._identity(domain), flat, zero, zero, streak, flat, probing)

    def retreat(self, own: Stabiliser, point: Array) -> Stabiliser:
        return own._replace(
            metric=RETREAT**0.5 * own.metric,
            predicted=RETREAT * own.predicted,
            depth=RETREAT * own.depth,
        )

    def choose(self, own: Stabiliser, turn: Turn) -> Choice:
        domain, known, news, question, _ = turn
        ratio = news.decrease / jnp.maximum(own.predicted, jnp.finfo(domain.dtype).tiny)
        serious = ratio >= _SERIOUS
        streak = jnp.where(serious, jnp.maximum(own.streak, 0) + 1, jnp.minimum(own.streak, 0) - 1)
        own = _learn_shape(own._replace(streak=jnp.where(news.fresh, 0, streak)), turn, serious)
        plan = self.plan(own, turn, ratio)

        # Until a feasible point is known, aim a little inside the cuts, by the shortest step.
        searching = ~known.feasible
        missed = ~news.reading.feasible | (news.error > _PROBE * question.least_depth)
        factor = jnp.where(own.probing, jnp.where(missed, 0.7, _PROBE), plan.factor)
        factor = jnp.where(searching, 0.3, factor)
        first = _first_scale(turn) * self._identity(domain)
        metric = jnp.where(news.fresh, first, factor * own.metric)
        depth = jnp.where(news.fresh & (plan.depth < jnp.inf), 0, plan.depth)
        depth = jnp.where(searching, 1.2 * known.violation, depth)
        answer = search(domain, question, metric, depth, jnp.where(searching, 0.999, plan.fraction))

        probing = known.feasible & (answer.predicted < _PROBE * question.least_depth)
        part = jnp.where(probing, _trusted_part(answer, question.least_depth), 1)
        shortened = answer.point + (1 - part) * (known.centre - answer.point)
        point = jnp.where(part < 1, shortened, answer.point)
        own = own._replace(
            metric=jnp.where(probing, 1, answer.stretch) * metric,
            aggregate=answer.certificate.slope,
            predicted=answer.predicted - answer.length + part * answer.length,
            depth=jnp.where(depth > 0, jnp.minimum(depth, answer.predicted), answer.predicted),
            probing=probing & (answer.stretch > 1),
        )
        return Choice(point, own, answer, stuck=jnp.all(point == news.reading.point) & (part == 1))

    def _identity(self, domain: Domain) -> Array:
        _, dense = self.capacity(domain.size)
        return (jnp.eye if dense else jnp.ones)(domain.size, dtype=domain.dtype)


def _first_scale(turn: Turn) -> Array:
    """The metric's size for a step of the usual length, or for one that reaches feasibility."""
    known, steepness = turn.known, tree.norm(turn.news.reading.slope)
    root = jnp.sqrt(jnp.where(steepness > 0, steepness, 1))
    usual = jnp.sqrt(_FIRST_STEP * (1 + tree.norm(known.centre)))
    return jnp.where(known.feasible, usual, jnp.sqrt(known.violation) / root) / root


def _trusted_part(probe: Answer, least_depth: Array) -> Array:
    """How much of a probe the metric vouches for.

    A search for a certificate can run far out along a nearly flat direction, where a cut would be
    of little use.
    """
    return jnp.fmin(_PROBE * jnp.sqrt(least_depth / probe.length) / probe.stretch, 1)


def _learn_shape(own: Stabiliser, turn: Turn, serious: Array) -> Stabiliser:
    """Shorten steps in the directions in which the subgradient changes most."""
    reading = turn.news.reading
    if own.metric.ndim == 2:
        change = reading.slope - jnp.where(reading.feasible, own.aggregate, 0)
        surprise = tree.norm(dot(change, own.metric)) ** 2 / own.predicted
        factor = jnp.fmin(jnp.sqrt(1 + surprise), _LARGEST_DILATION)
        return own._replace(metric=dilate(own.metric, change, factor))
    if turn.domain.is_general:
        return own
    # The slopes at a point that overshot wildly are not typical.
    typical = reading.feasible & (turn.news.fresh | (turn.news.decrease > -10 * own.predicted))
    sizes = remember_sizes(own.slope_sizes, jnp.where(typical, reading.slope, 0))
    # Aggregation converges only if the metric does not grow during null steps.
    return own._replace(metric=balance(own.metric, sizes, may_change=serious), slope_sizes=sizes)
