"""What the three methods have in common: how they ask, and what they advise."""

from typing import NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.decomposition.record import Record
from nonsmooth_jax.decomposition.subsystems.base import Kind, Reply, Terms
from nonsmooth_jax.decomposition.team import Points, Team


class Guess(NamedTuple):
    """The ports and prices from which to look for bounds. They need not be consistent."""

    ports: Array
    prices: Array


class Advice(NamedTuple):
    """What a coordinator makes of its progress.

    Attributes:
        gap: An estimate of how far its own problem is from solved.
        cramped: The answer seems to lie beyond the leeway.
        spent: It has nothing more to try from its present state.
        has_point: It needs no help to find a good feasible point.
        has_bound: It needs none to find a good lower bound.
    """

    gap: Array
    cramped: Array
    spent: Array
    has_point: Array
    has_bound: Array


class Offer(NamedTuple):
    """A point for the upper bound; and prices, with the subsystems' total bound, for the lower."""

    x: Points
    prices: Array
    bound: Array


class Memory(NamedTuple):
    """A coordinator's state: what every device holds, and what is divided among them."""

    shared: PyTree
    local: PyTree


class Coordinator:
    """A method that steers the subsystems towards agreement.

    The *leeway* is the multiple of their typical sizes that prices and ports are expected to stay
    within. It sets the penalty for a missed allocation and the limits on a priced port, which keep
    every subproblem feasible and bounded.
    """

    team: Team
    kind: Kind
    size: int
    # Whether it allows for the errors of the replies, so that early ones may be rough.
    forgiving = False

    def begin(self, guess: Guess) -> Memory:
        """The first state."""
        raise NotImplementedError

    def ask(self, memory: Memory, leeway: Array) -> Terms:
        """The terms of the next round."""
        raise NotImplementedError

    def hear(
        self, memory: Memory, leeway: Array, terms: Terms, reply: Reply, raw: Offer, record: Record
    ) -> tuple[Memory, Advice, Guess, Offer]:
        """Take a step. `raw` is the offer that the reply makes by itself."""
        raise NotImplementedError

    def restart(self, memory: Memory, record: Record, wanted: Array) -> Memory:
        """If `wanted`, go on afresh from the best point, as after a change of the leeway."""
        return memory


def priced(team: Team, prices: Array, leeway: Array) -> Terms:
    """Charge these prices, and keep the ports within wide limits."""
    zero, limit = jnp.zeros_like(prices), leeway * team.scale.own
    return Terms(prices, zero, zero, -limit, limit, _penalty(team, leeway), team.wiring.one_sided)


def allocated(team: Team, ports: Array, leeway: Array) -> Terms:
    """Hold the ports at these levels, or below them where a resource need not be used up."""
    zero, one_sided = jnp.zeros_like(ports), team.wiring.one_sided
    lower = jnp.where(one_sided, -jnp.inf, ports)
    return Terms(zero, zero, ports, lower, ports, _penalty(team, leeway), one_sided)


def _penalty(team: Team, leeway: Array) -> Array:
    return 2 * leeway * team.wiring.spread(team.scale.price, 1)
