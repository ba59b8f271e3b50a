"""What the methods share that move by their own geometry and use the bundle only for proof."""

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.methods.localization.domain import unit
from nonsmooth_jax.methods.localization.engine import Turn
from nonsmooth_jax.methods.localization.search import Answer, no_answer, search


def halfspace(position: Array, turn: Turn) -> tuple[Array, Array]:
    """A cut `normal · (y - position) <= -depth` that keeps all points as good as the best.

    The oracle was asked at the projection of `position`. Adding the set's normal to its answer,
    at equal length, gives a cut through `position` itself, even for a set with no interior.
    """
    reading = turn.news.reading
    excess = reading.height - jnp.where(reading.feasible, turn.known.best, 0)
    outward = position - turn.domain.project(position)
    rounding = 16 * jnp.finfo(position.dtype).eps * tree.norm(position)
    push = jnp.where(tree.norm(outward) > rounding, tree.norm(reading.slope) * unit(outward), 0)
    depth = excess + dot(reading.slope, position - reading.point) + dot(push, outward)
    return reading.slope + push, depth


def survey(turn: Turn, shape: Array) -> Answer:
    """Every few steps, look for a certificate, in the metric of the method's own `shape`."""
    domain, known, news, question, count = turn
    depth = jnp.where(known.feasible, question.least_depth, 1.2 * known.violation)

    def look() -> Answer:
        steepness = tree.norm(dot(known.cuts.slopes[jnp.argmin(known.cuts.errors)], shape))
        size = jnp.where(steepness > 0, steepness, tree.max_abs(shape))
        metric = shape / size * jnp.where(depth > 0, jnp.sqrt(depth), 1)
        return search(domain, question, metric, depth, 0.999)

    flat = jnp.all(news.reading.slope == 0)
    due = news.fresh | flat | (count % (1 + domain.size // 4) == 0)
    return jax.lax.cond(due, look, lambda: no_answer(question))
