"""The best bounds so far. Nothing here trusts a master, or the accuracy of a subproblem.

An upper bound is the cost of a point that has been checked against every constraint. A lower bound
is weak duality: at consistent prices `λ`, the optimum is at least `Σ inf (f + λ·h) - λ·capacity`.
"""

from typing import NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.decomposition.subsystems.base import rounding
from nonsmooth_jax.decomposition.team import Points, Team


class Record(NamedTuple):
    """What a run has proved. Until it has a bound, the evidence is the latest attempt.

    The names of these fields are part of the checkpoint format.

    Attributes:
        upper: The cost of the best feasible point.
        lower: The best lower bound.
        x: That point.
        ports: Its ports.
        prices: The prices that proved `lower`.
    """

    upper: Array
    lower: Array
    x: Points
    ports: Array
    prices: Array


def negligible_level(team: Team, ports: Array) -> Array:
    """The error of each port that counts as rounding."""
    floor = team.wiring.spread(jnp.minimum(team.scale.port, 1), 1)
    return rounding(team.dtype) * (jnp.abs(ports) + floor)


def negligible_price(team: Team, prices: Array) -> Array:
    """The error of each price that counts as rounding."""
    return rounding(team.dtype) * (jnp.abs(prices) + team.wiring.spread(team.scale.price, 1))


def offer_point(team: Team, record: Record, x: Points) -> tuple[Record, Array]:
    """Make the nets agree, and keep the point if it is feasible and best.

    Also return whether it was feasible as it came.
    """
    wiring, netlist = team.wiring, team.wiring.netlist
    x, moved = team.agree(x)
    cost, ports, inside = team.evaluate(x)
    allowed = negligible_level(team, ports)
    cost, outside, disagreed, used, allowed = wiring.sum(
        (
            team.partial(cost),
            team.partial((~inside).astype(cost.dtype)),
            wiring.partial((jnp.abs(moved) > allowed).astype(cost.dtype)),
            wiring.by_link(ports),
            wiring.by_link(allowed),
        )
    )
    excess = used - netlist.capacity
    within = jnp.where(netlist.one_sided, excess, jnp.abs(excess)) <= allowed
    feasible = (outside == 0) & jnp.all(within[: netlist.resources]) & jnp.isfinite(cost)
    upper = jnp.where(feasible, cost, jnp.inf)
    keep = (upper <= record.upper) & jnp.isfinite(cost)
    offered = record._replace(upper=upper, x=x, ports=ports)
    return tree.where(keep, offered, record), feasible & (disagreed == 0)


def weak_duality(
    team: Team, prices: Array, bound: Array, ports: Array
) -> tuple[Array, Array, Array]:
    """The lower bound, or `-inf`; the consistent prices; and the size of the bound's terms.

    Args:
        team: The subsystems.
        prices: Those at which the subsystems have bounded their subproblems.
        bound: The sum of those bounds over all devices.
        ports: A recent answer. What rounding does to the prices is charged at its size.
    """
    wiring = team.wiring
    consistent = wiring.prices(prices, jnp.ones_like(prices))
    mismatch = jnp.abs(prices - consistent)
    wrong = ~(mismatch <= negligible_price(team, consistent))
    parts = (
        wrong.astype(team.dtype),
        consistent * wiring.shares + mismatch * jnp.abs(ports),
        jnp.abs(consistent) * (jnp.abs(wiring.shares) + jnp.abs(ports)),
    )
    wrong, owed, size = wiring.sum(tuple(map(wiring.partial, parts)))
    lower = bound - owed - 2 * jnp.finfo(team.dtype).eps * (jnp.abs(bound) + size)
    return jnp.where((wrong == 0) & (lower < jnp.inf), lower, -jnp.inf), consistent, size


def offer_bound(record: Record, lower: Array, prices: Array) -> Record:
    """Keep a lower bound and its prices if it is the best."""
    better = lower >= record.lower
    return record._replace(
        lower=jnp.where(better, lower, record.lower),
        prices=jnp.where(better & jnp.isfinite(prices), prices, record.prices),
    )
