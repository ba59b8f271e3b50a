"""The duality gap.

For any dual vector `θ` that sums to zero (if there is an intercept), with `z = X w + b`,

    value - optimum <= [F(z) + F*(-θ) + ⟨θ, z⟩] + [G(w) + G*(Xᵀθ) - ⟨Xᵀθ, w⟩].

Both brackets are sums of terms that vanish at the solution, so nothing large cancels. Without a
ridge, `G*` is finite only where `|Xᵀθ|` is within the thresholds, and `θ` is scaled down until it
is. An unpenalised feature allows no such scaling: either its correlation is zero to within the
rounding error of computing it, or the dual point is zero and the gap is the whole value.
"""

from typing import NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core.types import Array
from nonsmooth_jax.models.point import Point, Scales
from nonsmooth_jax.models.problem import Problem


class Certificate(NamedTuple):
    """How good a point is.

    Attributes:
        value: The objective.
        gap: A bound on `value - optimum`.
        dual: The feasible dual point that proves it.
        penalty_gap: The penalty's part of `gap`.
        estimate: About what `gap` will be once the unpenalised features are settled.
        unsettled: Whether those features are what spoils the dual point.
        noise: The rounding error of a correlation, for a column of unit norm.
    """

    value: Array
    gap: Array
    dual: Array
    penalty_gap: Array
    estimate: Array
    unsettled: Array
    noise: Array


def certify(problem: Problem, scales: Scales, point: Point) -> Certificate:
    """Bound the error of a point."""
    loss, penalty, w, c = problem.loss, problem.penalty, point.coefficients, point.correlation
    fit, cost = loss.value(point.predictions), penalty.value(w)

    def length(u: Array) -> Array:
        return jnp.sqrt(jnp.sum(u * loss.unweighted(u)))

    noise = problem.rounding * length(point.residual)
    slack = noise * scales.norms
    pull = penalty.pull(c)
    ratios = jnp.where(pull > penalty.thresholds + slack, penalty.thresholds / (pull - slack), 1)
    free = penalty.thresholds <= slack
    hoped_for, scale = jnp.min(jnp.where(free, 1, ratios)), jnp.min(ratios)
    dual = loss.clip(point.residual)
    in_domain = length(dual - point.residual) <= noise

    def penalty_gap(scale: Array) -> Array:
        excess = jnp.maximum(scale * pull - penalty.thresholds, 0)
        own = penalty.thresholds * penalty.direction(w) + penalty.ridge / 2 * w - scale * c
        return jnp.sum(w * own + jnp.abs(w) * excess)

    def approximate_gap(scale: Array) -> Array:
        return (1 - scale) ** 2 * fit + penalty_gap(scale)

    # A step in one free feature would gain about this much.
    stiffness = jnp.sum(point.curvature) / jnp.sum(loss.weights)
    pending = jnp.sum(jnp.where(free & scales.usable, pull / scales.norms, 0) ** 2) / stiffness
    estimate = approximate_gap(hoped_for) + pending
    unsettled = scale < hoped_for
    scale = jnp.where(in_domain, scale, 0)
    second = penalty_gap(scale)
    if penalty.l2 is not None:
        # A ridge makes every dual point feasible, which pays unless the ridge is tiny.
        shrunk = penalty.direction(c) * jnp.maximum(pull - penalty.thresholds, 0)
        own = penalty.thresholds * penalty.direction(w) - (c - shrunk)
        whole = jnp.sum(w * own) + jnp.sum((shrunk - penalty.l2 * w) ** 2) / (2 * penalty.l2)
        better = in_domain & (whole < approximate_gap(scale))
        scale, second = jnp.where(better, 1, scale), jnp.where(better, whole, second)
        estimate = jnp.fmin(estimate, whole)
        unsettled &= ~better | (estimate < whole)
    value, dual = fit + cost, scale * dual
    second = jnp.maximum(second, 0)
    gap = jnp.maximum(loss.gap(point.predictions, dual), 0) + second + problem.eps * value
    return Certificate(value, gap, dual, second, estimate, unsettled, noise)
