"""The best convex combination of the master's recent cuts.

Piecewise-linear subsystems answer the optimal price with a vertex, and the optimal allocation with
an extreme multiplier, so no single answer is consistent. A combination whose slopes cancel is. The
weights come from a QP of their own, so they exist whichever method is the master.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.decomposition.subsystems.base import rounding
from nonsmooth_jax.linalg.qp import solve_qp

# Up to this dimension, enough cuts are kept for their slopes to cancel exactly.
_EXACT_LIMIT = 64
_LIMITED_MEMORY = 24


class Mixture(NamedTuple):
    """Cuts `u -> intercept + slope · u` in a fixed number of slots.

    Attributes:
        slopes: One row for each slot.
        intercepts: `-inf` in an empty slot.
        weights: The latest weights, and then the multipliers of the signs of the prices.
        ages: Steps since each cut last had weight.
    """

    slopes: Array
    intercepts: Array
    weights: Array
    ages: Array


def empty(size: int, signed: int, dtype: Any) -> Mixture:
    """No cuts in `size` variables, of which the first `signed` may have to be non-negative."""
    slots, signed = (2 * size + 6, signed) if size <= _EXACT_LIMIT else (_LIMITED_MEMORY, 0)
    intercepts, ages = jnp.full(slots, -jnp.inf, dtype), jnp.full(slots, 1 << 30, jnp.int32)
    return Mixture(
        jnp.zeros((slots, size), dtype), intercepts, jnp.zeros(slots + signed, dtype), ages
    )


def insert(mixture: Mixture, slope: Array, intercept: Array) -> tuple[Mixture, Array]:
    """Replace the longest idle cut, or else the lightest. Also return its slot."""
    weights = mixture.weights[: len(mixture.ages)]
    slot = jnp.argmax(jnp.where(weights > 0, -weights, mixture.ages))
    entries = (slope, intercept, 0, 0)
    return Mixture(
        *(old.at[slot].set(new) for old, new in zip(mixture, entries, strict=True))
    ), slot


def solve(
    mixture: Mixture, centre: Array, nonnegative: Array, unit: Array, cost: Array
) -> tuple[Mixture, Array]:
    """Choose the weights. Also return roughly how low the function goes near `centre`.

    Args:
        mixture: At least one cut.
        centre: The best point.
        nonnegative: Which variables must be.
        unit: The typical size of each variable.
        cost: The typical size of the function.
    """
    slots, size = mixture.slopes.shape
    signed, dtype = len(mixture.weights) - slots, centre.dtype
    levels = mixture.intercepts + dot(mixture.slopes, centre)
    unit = jnp.maximum(unit, jnp.abs(centre))
    slopes = mixture.slopes * (unit / cost)
    at_zero = nonnegative & (centre <= 0)
    if size > _EXACT_LIMIT:
        slopes = jnp.where(at_zero & (slopes[jnp.argmax(levels)] > 0), 0, slopes)
    # The larger this is, the more cancellation counts against a high level.
    reach = (4 / rounding(dtype)) ** 0.5 if size <= _EXACT_LIMIT else 3.0
    rows = jnp.concatenate([reach * slopes, -jnp.eye(signed, size, dtype=dtype)])
    rooms = jnp.where(nonnegative, centre / unit / reach, jnp.inf)[:signed]
    offsets = jnp.concatenate([(jnp.max(levels) - levels) / cost, rooms])
    shares = (jnp.arange(len(rows)) < slots).astype(dtype)

    highest = (jnp.arange(len(rows)) == jnp.argmax(levels)).astype(dtype)
    weights = highest
    if size:
        mass = dot(shares, mixture.weights)
        weights = jnp.where(mass > 0, mixture.weights / mass, highest)
        weights, _ = solve_qp(rows, offsets, shares, weights, -dot(weights, rows))
        weights = weights / dot(shares, weights)
        weights = jnp.where(jnp.all(jnp.isfinite(weights)), weights, highest)

    own = weights[:slots]
    slope = dot(own, slopes)
    fall = jnp.where(nonnegative & (slope > 0), centre / unit, 1) * jnp.abs(slope)
    floor = combine(levels, own) - cost * jnp.sum(fall)
    return mixture._replace(weights=weights, ages=jnp.where(own > 0, 0, mixture.ages + 1)), floor


def combine(payloads: PyTree, weights: Array) -> PyTree:
    """Combine arrays whose last axis is the slot. One without weight may hold anything."""

    def one(stack: Array) -> Array:
        own = weights[: stack.shape[-1]]
        return jnp.sum(jnp.where(own > 0, stack, 0) * own, axis=-1)

    return jax.tree.map(one, payloads)
