"""What the proximal, level and cutting-plane methods have in common."""

from typing import NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.checks import require
from nonsmooth_jax.core.struct import static
from nonsmooth_jax.core.types import Array, Scalar
from nonsmooth_jax.methods.localization.domain import Domain, dot, unit
from nonsmooth_jax.methods.localization.engine import RETREAT, Choice, CutMethod, Turn
from nonsmooth_jax.methods.localization.metric import H, dilate
from nonsmooth_jax.methods.localization.search import search

# Up to this dimension the metric is a full matrix, and no cut is ever aggregated.
DENSE_LIMIT = 256
_LIMITED_MEMORY = 50


class Stabiliser(NamedTuple):
    """How far, and in which directions, the model is trusted.

    Attributes:
        metric: The matrix or diagonal `B` of steps `d = B z`.
        aggregate: The latest aggregate subgradient.
        predicted: The decrease that the model promised at the latest point.
        depth: The decrease that was asked of it.
        streak: Serious steps in a row, or minus the null steps in a row.
        variation: A running mean of the squared changes of each entry of the subgradient.
        probing: Whether the latest step only served the certificate.
    """

    metric: Array
    aggregate: Array
    predicted: Array
    depth: Array
    streak: Array
    variation: Array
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
        return (2 * size + 8, True) if size <= DENSE_LIMIT else (_LIMITED_MEMORY, False)

    def begin(self, domain: Domain, x: Array) -> tuple[Array, Stabiliser]:
        zero = jnp.zeros((), x.dtype)
        streak = jnp.zeros((), jnp.int32)
        return x, Stabiliser(
            self._identity(domain), 0 * x, zero, zero, streak, jnp.ones_like(x), jnp.array(False)
        )

    def retreat(self, own: Stabiliser, point: Array) -> Stabiliser:
        return own._replace(
            metric=RETREAT**0.5 * own.metric,
            predicted=RETREAT * own.predicted,
            depth=RETREAT * own.depth,
        )

    def choose(self, own: Stabiliser, turn: Turn) -> Choice:
        domain, known, news, question, _ = turn
        ratio = news.decrease / jnp.maximum(own.predicted, jnp.finfo(domain.dtype).tiny)
        serious = ratio >= 0.1
        streak = jnp.where(serious, jnp.maximum(own.streak, 0) + 1, jnp.minimum(own.streak, 0) - 1)
        own = _learn_shape(own._replace(streak=jnp.where(news.fresh, 0, streak)), turn, serious)
        plan = self.plan(own, turn, ratio)

        steepness = tree.norm(news.reading.slope)
        length = H["first"] * (1 + tree.norm(known.centre))
        first = jnp.sqrt(length) / jnp.sqrt(jnp.where(steepness > 0, steepness, 1))
        # Until a feasible point is known, aim a little inside the cuts, by the shortest step.
        searching = ~known.feasible
        first = jnp.where(
            searching, jnp.sqrt(known.violation) / jnp.where(steepness > 0, steepness, 1), first
        )
        missed = ~news.reading.feasible | (news.error > H["miss"] * question.least_depth)
        factor = jnp.where(own.probing, jnp.where(missed, H["down"], H["keep"]), plan.factor)
        factor = jnp.where(searching, 0.3, factor)
        metric = jnp.where(news.fresh, first * self._identity(domain), factor * own.metric)
        depth = jnp.where(news.fresh & (plan.depth < jnp.inf), 0, plan.depth)
        depth = jnp.where(searching, 1.2 * known.violation, depth)
        answer = search(domain, question, metric, depth, jnp.where(searching, 0.999, plan.fraction))

        # A search for a certificate can run far out along a nearly flat direction, where a cut
        # would be of little use. Such a probe stays within what the metric vouches for.
        probing = known.feasible & (answer.predicted < 3 * question.least_depth)
        trusted = H["K"] * jnp.sqrt(question.least_depth / answer.length) / answer.stretch
        part = jnp.where(probing & (trusted < 1), trusted, 1)
        point = jnp.where(
            part < 1, answer.point + (1 - part) * (known.centre - answer.point), answer.point
        )
        own = own._replace(
            metric=jnp.where(probing, 1, answer.stretch) * metric,
            aggregate=answer.certificate.slope,
            predicted=jnp.where(
                part < 1, part * answer.length + answer.predicted - answer.length, answer.predicted
            ),
            depth=jnp.where(depth > 0, jnp.minimum(depth, answer.predicted), answer.predicted),
            probing=probing & (answer.stretch > 1),
        )
        return Choice(point, own, answer, stuck=jnp.all(point == news.reading.point) & (part == 1))

    def _identity(self, domain: Domain) -> Array:
        _, dense = self.capacity(domain.size)
        return (jnp.eye if dense else jnp.ones)(domain.size, dtype=domain.dtype)


def _learn_shape(own: Stabiliser, turn: Turn, serious: Array) -> Stabiliser:
    """Shorten steps in the direction in which the subgradient has just changed."""
    reading = turn.news.reading
    change = reading.slope - jnp.where(reading.feasible, own.aggregate, 0)
    if own.metric.ndim == 2:
        surprise = tree.norm(dot(change, own.metric)) ** 2 / own.predicted
        factor = jnp.fmin(jnp.sqrt(1 + H["c"] * surprise), H["amax"])
        return own._replace(metric=dilate(own.metric, change, factor))
    if turn.domain.is_general:
        return own
    shares = len(change) * unit(change * own.metric) ** 2
    variation = own.variation + H["beta"] * (shares - own.variation)
    # Aggregation converges only if the metric does not grow during null steps.
    scaled = own.metric / jnp.sqrt(jnp.clip(variation, 0.5, 4))
    metric = jnp.where(serious, jnp.minimum(scaled, H["range"] * jnp.min(scaled)), own.metric)
    return own._replace(metric=metric, variation=variation * (metric / own.metric) ** 2)
