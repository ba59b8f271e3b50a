"""Wolfe's method for the least-norm point of a convex set that is known by linear minimisation.

The set is `conv(vertices) + cone(rays)`. The method keeps a few of them, the corral, and
alternates between adding the one that the oracle offers and re-solving for the weights.

Reference: Wolfe, "Finding the nearest point in a polytope", Mathematical Programming 11 (1976).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array, Scalar

_FLOPS_PER_SOLVE = 2e7
_ROUNDING = 16
_PATIENCE = 3


class Generator(NamedTuple):
    """A vertex or a ray. Labels are combined with the same weights as the vectors."""

    vector: Array
    label: Array


class Offer(NamedTuple):
    """The oracle's answer for a point `r`.

    Attributes:
        vertex: A vertex that minimises the inner product with `r`.
        ray: A ray of length 1 (or 0) that does, if the set has rays.
        lower: A proved lower bound on the least norm.
    """

    vertex: Generator
    ray: Generator | None = None
    lower: Scalar = 0.0


class Nearest(NamedTuple):
    """A point of the set, whose norm is an upper bound on the least one.

    Attributes:
        point: The point.
        label: The matching combination of labels.
        lower: The best lower bound that the oracle proved.
        rounding: The size of the rounding error in `point`.
        magnitudes: For each entry of `point`, the size of what was summed to give it.
        converged: Whether the point is the least-norm one, as far as arithmetic can tell.
    """

    point: Array
    label: Array
    lower: Array
    rounding: Array
    magnitudes: Array
    converged: Array


class _Corral(NamedTuple):
    vectors: Array
    labels: Array
    is_vertex: Array
    weights: Array


def nearest_point(
    oracle: Callable[[Array], Offer],
    start: Generator,
    *,
    max_steps: Array | int,
    lower: Scalar = 0.0,
    threshold: Scalar | None = None,
    max_generators: float = math.inf,
) -> Nearest:
    """Find the point of least norm, starting from any point of the set.

    Args:
        oracle: Linear minimisation over the set.
        start: A point of the set.
        max_steps: The most oracle calls.
        lower: A lower bound on the least norm that is known already.
        threshold: Stop as soon as the least norm is known to be on one side of this.
        max_generators: How many vertices and rays there are, if that is known.
    """
    size, dtype = start.vector.size, start.vector.dtype
    affordable = max(32, math.isqrt(int(_FLOPS_PER_SOLVE / max(size, 1))))
    capacity = int(max(3, min(size + 2, max_generators + 1, affordable)))
    first = jnp.arange(capacity) == 0
    corral = _Corral(
        jnp.where(first[:, None], start.vector, 0),
        jnp.where(first[:, None], start.label, 0),
        first,
        first.astype(dtype),
    )

    def running(carry: tuple[_Corral, Nearest, Array, Array]) -> Array:
        _, found, idle, steps = carry
        upper = tree.norm(found.point)
        undecided = upper - found.lower > found.rounding
        if threshold is not None:
            undecided &= (upper > threshold) & (found.lower <= threshold + found.rounding)
        patience = jnp.where(found.converged, _PATIENCE, 10 * _PATIENCE)
        return undecided & (idle < patience) & (steps < max_steps)

    def step(carry: tuple[_Corral, Nearest, Array, Array]) -> tuple[_Corral, Nearest, Array, Array]:
        corral, found, idle, steps = carry
        upper = tree.norm(found.point)
        offer = oracle(found.point)
        lengths = jax.vmap(tree.norm)(corral.vectors)
        scale = jnp.maximum(tree.vdot(corral.weights, lengths), tree.norm(offer.vertex.vector))
        rounding = rounding_error(scale)
        entering, is_vertex, gain = _better_generator(offer, found.point / upper, upper, scale)
        corral = _reweigh(*_insert(corral, entering, is_vertex))
        point = dot(corral.weights, corral.vectors)
        point = jnp.where(jnp.isnan(gain), jnp.nan, point)
        # The direction of a short point is blurred by rounding, and the gain with it.
        converged = gain <= 2 * rounding * jnp.maximum(scale / upper, 1)
        lower = jnp.fmax(found.lower, offer.lower).astype(dtype)
        idle = jnp.where(tree.norm(point) < upper - rounding / _ROUNDING, 0, idle + 1)
        found = found._replace(point=point, lower=lower, rounding=rounding, converged=converged)
        return corral, found, idle, steps + 1

    count, rounding = jnp.zeros((), jnp.int32), rounding_error(tree.norm(start.vector))
    found = Nearest(*start, jnp.asarray(lower, dtype), rounding, start.vector, jnp.array(False))
    corral, found, _, _ = jax.lax.while_loop(running, step, (corral, found, count, count))
    upper = tree.norm(found.point)
    return found._replace(
        label=dot(corral.weights, corral.labels),
        magnitudes=dot(corral.weights, jnp.abs(corral.vectors)),
        converged=(found.converged | (upper - found.lower <= found.rounding)) & jnp.isfinite(upper),
    )


def rounding_error(scale: Array) -> Array:
    """The error in a combination of vectors of this length."""
    return _ROUNDING * jnp.finfo(scale.dtype).eps * scale


def _better_generator(
    offer: Offer, direction: Array, norm: Array, scale: Array
) -> tuple[Generator, Array, Array]:
    """The vertex or the ray, whether it is the vertex, and how far it reaches past the point."""
    gain = norm - tree.vdot(direction, offer.vertex.vector)
    if offer.ray is None:
        return offer.vertex, jnp.array(True), gain
    ray_gain = -scale * tree.vdot(direction, offer.ray.vector)
    is_vertex = gain >= ray_gain
    return tree.where(is_vertex, offer.vertex, offer.ray), is_vertex, jnp.maximum(gain, ray_gain)


def _insert(corral: _Corral, entering: Generator, is_vertex: Array) -> tuple[_Corral, Array]:
    """Add a generator with weight 0, and return the mask of members."""
    corral = jax.lax.cond(jnp.all(corral.weights > 0), _merge_lightest, lambda same: same, corral)
    slot = jnp.argmin(corral.weights)
    corral = corral._replace(
        vectors=corral.vectors.at[slot].set(entering.vector),
        labels=corral.labels.at[slot].set(entering.label),
        is_vertex=corral.is_vertex.at[slot].set(is_vertex),
    )
    return corral, (corral.weights > 0).at[slot].set(True)


def _merge_lightest(corral: _Corral) -> _Corral:
    """Free a slot without moving the point, by averaging two generators of one kind."""
    commoner = corral.is_vertex == (2 * jnp.sum(corral.is_vertex) > corral.weights.size)
    weights = jnp.where(commoner, corral.weights, jnp.inf)
    freed = jnp.argmin(weights)
    kept = jnp.argmin(weights.at[freed].set(jnp.inf))
    total = weights[freed] + weights[kept]

    def merged(rows: Array) -> Array:
        return rows.at[kept].set(
            (weights[freed] * rows[freed] + weights[kept] * rows[kept]) / total
        )

    weights = corral.weights.at[kept].set(total).at[freed].set(0)
    return _Corral(merged(corral.vectors), merged(corral.labels), corral.is_vertex, weights)


def _reweigh(corral: _Corral, members: Array) -> _Corral:
    """Move to the least-norm point of the members' affine hull, dropping any that block the way."""

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, members, _ = carry
        change = _affine_step(corral._replace(weights=weights), members)
        room = jnp.where(change < 0, weights / -change, jnp.inf)
        length = jnp.minimum(jnp.min(room), 1)
        blocking = room <= length
        weights = jnp.where(blocking, 0, jnp.maximum(weights + length * change, 0))
        return weights, members & ~blocking, length < 1

    carry = (corral.weights, members, jnp.array(True))
    weights = jax.lax.while_loop(lambda carry: carry[2], advance, carry)[0]
    total = jnp.sum(jnp.where(corral.is_vertex, weights, 0))
    return corral._replace(weights=weights / total)


def _affine_step(corral: _Corral, members: Array) -> Array:
    """The change of weights, solved for as a correction so that rounding does not build up."""
    vectors, _, is_vertex, weights = corral
    pivot = jnp.argmax(jnp.where(is_vertex, weights, -1))
    edges = vectors - jnp.where(is_vertex[:, None], vectors[pivot], 0)
    lengths = jax.vmap(tree.norm)(edges)
    free = members & (lengths > 0)
    lengths = jnp.where(free, lengths, 1)
    edges = jnp.where(free[:, None], edges / lengths[:, None], 0)
    point = dot(weights, vectors)
    ridge = jnp.where(free, _ROUNDING * jnp.finfo(point.dtype).eps, 1).astype(point.dtype)
    system = jnp.block([[edges.T, -point[:, None]], [jnp.diag(ridge), 0 * ridge[:, None]]])
    triangle = jnp.linalg.qr(system, mode="r")
    change = jax.scipy.linalg.solve_triangular(triangle[:-1, :-1], triangle[:-1, -1])
    change = jnp.where(free, change / lengths, 0)
    return change.at[pivot].set(-jnp.sum(jnp.where(is_vertex, change, 0)))
