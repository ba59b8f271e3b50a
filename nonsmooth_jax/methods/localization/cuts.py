"""A bundle of cuts in a fixed number of slots."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array


class Placement(NamedTuple):
    """Where the latest cut went.

    Attributes:
        slot: Its slot; one past the last if the step made no cut.
        partner: The slot that absorbed the former occupant.
        fraction: The former occupant's part in that mixture.
    """

    slot: Array
    partner: Array
    fraction: Array


class Cuts(NamedTuple):
    """Affine minorants, written around the centre `c`.

    An objective cut says `f(y) >= f(c) - error + slope · (y - c)`. A feasibility cut says
    `0 >= -error + slope · (y - c)` for every feasible `y`.

    Attributes:
        slopes: One row for each slot.
        errors: The linearisation errors; `inf` in an empty slot.
        is_objective: Which cuts are of the objective.
        weights: The latest multipliers. Those of the objective cuts sum to one.
        ages: Steps since each cut last had weight.
        placement: Where the latest cut went.
    """

    slopes: Array
    errors: Array
    is_objective: Array
    weights: Array
    ages: Array
    placement: Placement


def no_cuts(memory: int, size: int, dtype: Any) -> Cuts:
    """An empty bundle."""
    nowhere = jnp.asarray(memory, jnp.int32)
    return Cuts(
        slopes=jnp.zeros((memory, size), dtype),
        errors=jnp.full(memory, jnp.inf, dtype),
        is_objective=jnp.zeros(memory, bool),
        weights=jnp.zeros(memory, dtype),
        ages=jnp.zeros(memory, jnp.int32),
        placement=Placement(nowhere, nowhere, jnp.zeros((), dtype)),
    )


def mix(stack: Array, placement: Placement, entry: Array) -> Array:
    """Put `entry` in its slot of an array with one row for each cut, as `insert` does."""
    slot, partner, fraction = placement
    # Written so that a NaN in a row with no part in the mixture does not spread.
    mixed = stack[partner] + jnp.where(fraction > 0, fraction * (stack[slot] - stack[partner]), 0)
    rows = jnp.stack([mixed, entry]).astype(stack.dtype)
    return stack.at[jnp.stack([partner, slot])].set(rows, mode="drop")


def insert(cuts: Cuts, slope: Array, error: Array, is_objective: Array, wanted: Array) -> Cuts:
    """Add a cut, if it is `wanted`, in place of the one that has been idle longest.

    If all have weight, the two lightest of one kind are aggregated first. That leaves the latest
    solution of the subproblem optimal, which is all that convergence needs.
    """
    memory = len(cuts.errors)
    idleness = jnp.where(jnp.isinf(cuts.errors), jnp.iinfo(jnp.int32).max, cuts.ages)
    idlest = jnp.argmax(jnp.where(cuts.weights > 0, -1, idleness))
    full = jnp.all(cuts.weights > 0)

    commoner = cuts.is_objective == (2 * jnp.sum(cuts.is_objective) > memory)
    loads = jnp.where(commoner, cuts.weights, jnp.inf)
    lightest = jnp.argmin(loads)
    second = jnp.argmin(loads.at[lightest].set(jnp.inf))
    joint = cuts.weights[lightest] + cuts.weights[second]
    placement = Placement(
        slot=jnp.where(wanted, jnp.where(full, lightest, idlest), memory).astype(jnp.int32),
        partner=jnp.where(wanted & full, second, memory).astype(jnp.int32),
        fraction=jnp.where(full, cuts.weights[lightest] / jnp.where(full, joint, 1), 0),
    )
    here = jnp.arange(memory) == placement.slot
    weights = jnp.where(jnp.arange(memory) == placement.partner, joint, cuts.weights)
    return Cuts(
        slopes=mix(cuts.slopes, placement, slope),
        errors=mix(cuts.errors, placement, error),
        is_objective=jnp.where(here, is_objective, cuts.is_objective),
        weights=jnp.where(here, 0, weights),
        ages=jnp.where(here | (cuts.weights > 0), 0, cuts.ages + 1),
        placement=placement,
    )


def errors_at(cuts: Cuts, step: Array, rise: Array) -> tuple[Array, Array]:
    """The errors around `c + step`, where `f` is higher by `rise`, and their rounding error.

    Adding the second to the first keeps a cut from far away valid, however much has cancelled.
    """
    rises = jnp.where(cuts.is_objective, rise, 0)
    sizes = jnp.abs(cuts.errors) + jnp.abs(rises) + dot(jnp.abs(cuts.slopes), jnp.abs(step))
    return cuts.errors + rises - dot(cuts.slopes, step), jnp.finfo(step.dtype).eps * sizes
