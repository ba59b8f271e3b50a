"""What the oracle's answers have established, whichever method asked the questions."""

from typing import NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.methods.localization.cuts import Cuts, errors_at, insert, no_cuts

# An objective near zero is solved to `tol` times this part of its spread, if that is below one.
_SPREAD_SHARE = 1e-3
_CONVEXITY_ULPS = 256


class Reading(NamedTuple):
    """One answer of the oracle.

    Attributes:
        point: Where it was asked.
        height: The objective there, or the violation if the point is not feasible.
        slope: A subgradient of that.
        doubt: How far the true objective may be above `height`.
        feasible: Whether the cut is of the objective.
        usable: Whether there is a cut at all.
    """

    point: Array
    height: Array
    slope: Array
    doubt: Array
    feasible: Array
    usable: Array


class Knowledge(NamedTuple):
    """The best point, and the cuts around it.

    Attributes:
        centre: The best feasible point, or the least infeasible while there is none.
        best: The objective there; `inf` if it is not feasible.
        doubt: How much of `best` is allowance for an inexact oracle.
        cuts: The bundle.
        origin: The first feasible point.
        fall: How far the objective has fallen since.
        spread: The objective's own scale: its fall, or its change near `origin` if that is more.
        resolution: About the rounding error of the objective at the centre.
        steepest: The largest magnitude that each entry of a subgradient has had.
        nonconvex: Whether a cut has been seen above the function.
    """

    centre: Array
    best: Array
    doubt: Array
    cuts: Cuts
    origin: Array
    fall: Array
    spread: Array
    resolution: Array
    steepest: Array
    nonconvex: Array

    @property
    def feasible(self) -> Array:
        """Whether a feasible point is known."""
        return jnp.isfinite(self.best)

    @property
    def violation(self) -> Array:
        """The largest violation of a cut at the centre, while that is not feasible."""
        return -jnp.min(self.cuts.errors)

    def dwarfs(self, value: Array) -> Array:
        """Whether a value is so far above the best that its cut would be all rounding here."""
        scale = jnp.abs(self.best) + self.spread
        return (scale > 0) & ((value - self.best) * jnp.finfo(scale.dtype).eps ** 2 > scale)

    def allowed_error(self, tol: Array) -> Array:
        """`tol * (1 + |f|)`, or less for an objective that is tiny or has a large offset."""
        size = jnp.where(self.feasible, jnp.abs(self.best), 0)
        own = tol * jnp.minimum(size + _SPREAD_SHARE * self.spread, self.spread)
        rounding = 32 * (self.resolution + jnp.finfo(size.dtype).eps * self.spread)
        return jnp.minimum(tol * (1 + size), jnp.maximum(own, rounding))


class News(NamedTuple):
    """What a reading changed.

    Attributes:
        reading: The reading.
        fresh: It is the first cut, or the first of the objective, so scales start anew.
        decrease: How much lower it is than the former centre; `-inf` if it cannot be compared.
        error: The new cut's error at the new centre.
    """

    reading: Reading
    fresh: Array
    decrease: Array
    error: Array


def know_nothing(x: Array, memory: int) -> Knowledge:
    """The knowledge before the first oracle call."""
    zero = jnp.zeros((), x.dtype)
    cuts = no_cuts(memory, len(x), x.dtype)
    flat = jnp.zeros_like(x)
    return Knowledge(x, zero + jnp.inf, zero, cuts, x, zero, zero, zero, flat, jnp.array(False))


def learn(known: Knowledge, reading: Reading, tol: Array) -> tuple[Knowledge, News]:
    """Add a reading's cut, and move the centre there if it is the best point so far."""
    point, height, slope, doubt, feasible, usable = reading
    eps = jnp.finfo(point.dtype).eps
    step, objective = point - known.centre, usable & feasible
    first_feasible = objective & ~known.feasible
    fresh = first_feasible | (usable & jnp.all(jnp.isinf(known.cuts.errors)))
    comparable = usable & ~fresh & (feasible == known.feasible)
    reference = jnp.where(known.feasible, known.best, known.violation)
    decrease = jnp.where(comparable, reference - (height + doubt), -jnp.inf)
    moves = fresh | (decrease > 0)

    rise = jnp.where(comparable & feasible, -decrease, 0)
    errors_there, rounding = errors_at(known.cuts, step, rise)
    above = jnp.where(feasible, known.best - height, -height)
    own_rounding = eps * (jnp.abs(above) + dot(jnp.abs(slope), jnp.abs(step)))
    own_error = above + dot(slope, step)

    resolution = eps * (jnp.abs(height) + dot(jnp.abs(slope), jnp.abs(point)))
    noise = resolution + known.resolution + eps * known.spread
    slack = tol * jnp.minimum(1 + jnp.abs(reference), known.spread) + _CONVEXITY_ULPS * noise
    placing = eps * dot(jnp.abs(known.cuts.slopes), jnp.abs(point))
    old_cut_above = jnp.any(errors_there < -slack - _CONVEXITY_ULPS * (rounding + placing))
    new_cut_above = own_error < -slack - _CONVEXITY_ULPS * own_rounding
    nonconvex = known.feasible & ((objective & old_cut_above) | (usable & new_cut_above))

    errors = jnp.where(moves, errors_there + rounding, known.cuts.errors)
    error = jnp.where(moves, jnp.where(feasible, doubt, -height), own_error + own_rounding)
    # A cut above a feasible centre is mirrored below it, so that the subproblem stays sound.
    mirrored = known.feasible | objective
    errors, error = (jnp.where(mirrored, jnp.abs(e), e) for e in (errors, error))
    # Multipliers of the violation say nothing about those of the objective.
    cuts = insert(known.cuts._replace(errors=errors), slope, error, feasible, usable)
    cuts = cuts._replace(weights=jnp.where(fresh, 0, cuts.weights))

    improved = moves & feasible
    origin = jnp.where(fresh, point, known.origin)
    reach = 1 + tree.norm(origin)
    nearby = objective & (tree.norm(point - origin) <= 2 * reach)
    fall = known.fall + jnp.where(improved & ~fresh, decrease, 0)
    spread = jnp.maximum(fall, jnp.where(nearby, tree.norm(slope) * reach, 0))
    known = Knowledge(
        centre=jnp.where(moves, point, known.centre),
        best=jnp.where(improved, height + doubt, known.best),
        doubt=jnp.where(improved, doubt, known.doubt),
        cuts=cuts,
        origin=origin,
        fall=fall,
        spread=jnp.maximum(known.spread, spread),
        resolution=jnp.where(moves, resolution, known.resolution),
        steepest=jnp.maximum(known.steepest, jnp.abs(slope)),
        nonconvex=known.nonconvex | nonconvex,
    )
    return known, News(reading, fresh, decrease, error)
