"""Consensus ADMM, which on a resource is ADMM for the sharing problem.

    y <- argmin f + λ·y + ρ ‖y - t‖² / 2,   t <- project(y + λ / ρ),   λ <- λ + ρ (y - t)

Reference: Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical
learning via the alternating direction method of multipliers", 2011, sections 3.4 and 7.
"""

from typing import NamedTuple

import jax.numpy as jnp

from nonsmooth_jax.core.types import Array
from nonsmooth_jax.decomposition import coordinator
from nonsmooth_jax.decomposition.coordinator import Advice, Coordinator, Guess, Memory, Offer
from nonsmooth_jax.decomposition.record import Record
from nonsmooth_jax.decomposition.subsystems.base import Kind, Reply, Terms
from nonsmooth_jax.decomposition.team import Team

_RELAXATION = 1.5
# The stiffness is rebalanced at steps that lie this factor apart, so that it settles.
_SPACING = 1.3


class _Shared(NamedTuple):
    stiffness: Array
    steps: Array
    next_balance: Array


class Admm(Coordinator):
    """Its state is the allocation `t`, the prices `λ`, and the stiffness `ρ` of each link."""

    kind = Kind.PROXIMAL
    size = 0

    def __init__(self, team: Team) -> None:
        self.team = team

    def begin(self, guess: Guess) -> Memory:
        wiring, scale, free = self.team.wiring, self.team.scale, jnp.ones_like(guess.ports)
        zero = jnp.zeros_like(scale.cost)
        guess = Guess(wiring.allocation(guess.ports, free), wiring.prices(guess.prices, free))
        return Memory(_Shared(scale.price / scale.port, zero, zero + 2), guess)

    def ask(self, memory: Memory, leeway: Array) -> Terms:
        terms = coordinator.priced(self.team, memory.local.prices, leeway)
        return terms._replace(
            stiffness=self.team.wiring.spread(memory.shared.stiffness, 1),
            target=memory.local.ports,
            lower=jnp.full_like(terms.lower, -jnp.inf),
            upper=jnp.full_like(terms.upper, jnp.inf),
        )

    def hear(
        self, memory: Memory, leeway: Array, terms: Terms, reply: Reply, raw: Offer, record: Record
    ) -> tuple[Memory, Advice, Guess, Offer]:
        wiring, scale = self.team.wiring, self.team.scale
        (stiffness, steps, next_balance), (ports, prices) = memory
        answered = jnp.where(jnp.isfinite(reply.ports), reply.ports, ports)
        shifted = ports + _RELAXATION * (answered - ports) + prices / terms.stiffness
        # Moreau's decomposition splits it into an allocation and consistent prices.
        new_prices = wiring.prices(
            terms.stiffness * (shifted - wiring.shares), jnp.ones_like(ports)
        )
        new_ports = shifted - new_prices / terms.stiffness

        squares = (answered - new_ports, new_ports - ports, new_ports, new_prices)
        mismatch, drift, level, price = (
            jnp.sqrt(total / wiring.netlist.counts)
            for total in wiring.sum(tuple(wiring.by_link(part**2) for part in squares))
        )
        level, price = level + 0.1 * scale.port, price + 0.1 * scale.price
        primal, dual = (
            jnp.sum(wiring.netlist.counts * part)
            for part in (mismatch * price, stiffness * drift * level)
        )
        ratio = jnp.where(primal == dual, 1, jnp.clip(jnp.sqrt(primal / dual), 0.2, 5))
        due = steps >= next_balance
        shared = _Shared(
            stiffness * jnp.where(due & (jnp.maximum(ratio, 1 / ratio) > 2), ratio, 1),
            steps + 1,
            jnp.where(due, _SPACING * steps + 2, next_balance),
        )
        cramped = jnp.any((level > leeway / 4 * scale.port) | (price > leeway / 4 * scale.price))
        no = jnp.array(False)
        guess = Guess(new_ports, new_prices)
        return Memory(shared, guess), Advice(primal + dual, cramped, no, no, no), guess, raw
