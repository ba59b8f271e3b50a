"""Dual decomposition: minimise `λ·capacity - Σ g(λ)` over consistent prices `λ`.

`g` is a subsystem's least cost at those prices, and its ports are a supergradient.
"""

import jax.numpy as jnp
import optax

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.decomposition import coordinator, mixing
from nonsmooth_jax.decomposition.coordinator import Advice, Guess, Memory, Offer
from nonsmooth_jax.decomposition.master import Master, Reading
from nonsmooth_jax.decomposition.record import Record, negligible_price
from nonsmooth_jax.decomposition.stepper import Stepper
from nonsmooth_jax.decomposition.subsystems.base import Kind, Reply, Terms
from nonsmooth_jax.decomposition.team import Team
from nonsmooth_jax.decomposition.wiring import basis


class Dual(Master):
    """Set prices, and hear what each subsystem would use at them."""

    def __init__(
        self,
        team: Team,
        method: optax.GradientTransformation | None,
        tol: Scalar,
        averaging: bool,
        regularization: Scalar | None,
    ) -> None:
        netlist = team.wiring.netlist
        self.team, self.averaging, self.regularization = team, averaging, regularization
        self.kind = Kind.PRICED if regularization is None else Kind.PROXIMAL
        self.basis = basis(team.wiring, of_prices=True)
        self.unit = self.basis.per_coordinate(team.scale.price)
        self.size, self.signed = len(self.unit), netlist.resources
        self.forgiving = method is None and regularization is None and self.size > 0
        nonnegative = self.basis.per_coordinate(netlist.one_sided) if netlist.resources else None
        # Regularised, the function is smooth, so prices are right only to the root of its error.
        tol = tol if regularization is None else tol * tol
        self.stepper = Stepper(method, self.unit, nonnegative, tol)
        self.capacity = self.basis.per_coordinate(netlist.capacity)

    def locate(self, guess: Guess) -> Array:
        return self.basis.coordinates(guess.prices)

    def payload(self, x: PyTree, ports: Array, prices: Array) -> PyTree:
        return x, ports

    def ask(self, memory: Memory, leeway: Array) -> Terms:
        terms = coordinator.priced(self.team, self.basis.expand(memory.shared.point), leeway)
        if self.regularization is None:
            return terms
        stiffness = jnp.full_like(terms.price, self.regularization)
        return terms._replace(stiffness=stiffness, target=memory.local.anchor)

    def read(self, point: Array, terms: Terms, reply: Reply) -> Reading:
        team, wiring = self.team, self.team.wiring
        surcharge = jnp.abs(reply.price - terms.smooth_price(reply.ports))
        limited = surcharge > negligible_price(team, terms.price)
        known = jnp.isfinite(reply.error)
        value, error, paid, unproved = wiring.sum(
            (
                team.partial(reply.cost) + wiring.partial(terms.cost(reply.ports)),
                team.partial(jnp.where(known, reply.error, 0)),
                wiring.partial(jnp.where(limited, surcharge * terms.upper, 0)),
                team.partial((~known).astype(team.dtype)),
            )
        )
        height = tree.vdot(point, self.capacity) - value
        slope = self.capacity - self.basis.collect(reply.ports)
        sound = (paid == 0) & (unproved == 0) & (self.regularization is None)
        return Reading(point, height, slope, error, paid, sound)

    def recover(self, best: Array, mean: PyTree, bound: Array, raw: Offer) -> tuple[Guess, Offer]:
        return Guess(mean[1], self.basis.expand(best)), raw._replace(x=mean[0])

    def floor(self, record: Record) -> Array:
        return -record.upper

    def hear(
        self, memory: Memory, leeway: Array, terms: Terms, reply: Reply, raw: Offer, record: Record
    ) -> tuple[Memory, Advice, Guess, Offer]:
        memory, advice, guess, offer = super().hear(memory, leeway, terms, reply, raw, record)
        if self.regularization is not None:
            # What is left of the true gap is then bias, which only a restart removes.
            cost = self.team.scale.cost
            share = jnp.minimum((record.upper - record.lower) / cost, 0.1)
            advice = advice._replace(spent=advice.spent | (advice.gap <= 0.01 * share**2 * cost))
        return memory, advice, guess, offer

    def restart(self, memory: Memory, record: Record, wanted: Array) -> Memory:
        if self.regularization is None:
            return super().restart(memory, record, wanted)
        # Moving the anchor to the answer makes this the proximal point method, which has no bias.
        shared, local = super().restart(memory, record, wanted)
        ports = mixing.combine(local.payloads[1], shared.mixture.weights)
        mixture = mixing.empty(self.size, self.signed, ports.dtype)
        mixture, anchor = tree.where(wanted, (mixture, ports), (shared.mixture, local.anchor))
        return Memory(shared._replace(mixture=mixture), local._replace(anchor=anchor))
