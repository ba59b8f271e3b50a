"""Primal decomposition: minimise `Σ φ(t)` over consistent allocations `t`.

`φ` is a subsystem's optimal value, and minus the multiplier of its ports is a subgradient.
"""

import jax.numpy as jnp
import optax

from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.decomposition import coordinator
from nonsmooth_jax.decomposition.coordinator import Guess, Memory, Offer
from nonsmooth_jax.decomposition.master import Master, Reading
from nonsmooth_jax.decomposition.record import Record, negligible_level
from nonsmooth_jax.decomposition.stepper import Stepper
from nonsmooth_jax.decomposition.subsystems.base import Kind, Reply, Terms
from nonsmooth_jax.decomposition.team import Team
from nonsmooth_jax.decomposition.wiring import basis


class Primal(Master):
    """Allocate the resources and fix the nets, and hear what each subsystem would pay for more."""

    kind = Kind.ALLOCATED

    def __init__(
        self, team: Team, method: optax.GradientTransformation | None, tol: Scalar, averaging: bool
    ) -> None:
        wiring = team.wiring
        self.team, self.averaging, self.signed = team, averaging, 0
        self.basis = basis(wiring, of_prices=False)
        self.unit = self.basis.per_coordinate(team.scale.port)
        self.size = len(self.unit)
        self.stepper = Stepper(method, self.unit, None, tol)

    def locate(self, guess: Guess) -> Array:
        return self.basis.coordinates(guess.ports)

    def payload(self, x: PyTree, ports: Array, prices: Array) -> PyTree:
        return prices

    def ask(self, memory: Memory, leeway: Array) -> Terms:
        ports = self.team.wiring.shares + self.basis.expand(memory.shared.point)
        return coordinator.allocated(self.team, ports, leeway)

    def read(self, point: Array, terms: Terms, reply: Reply) -> Reading:
        team, wiring = self.team, self.team.wiring
        missed = jnp.abs(terms.excess(reply.ports))
        failed = missed > negligible_level(team, terms.target)
        value = reply.cost + team.by_subsystem(terms.penalty * missed)
        proved = reply.bound - team.by_subsystem(reply.price * terms.target)
        height = jnp.where(jnp.isfinite(reply.bound), proved, value)
        height, error, paid = wiring.sum(
            (
                team.partial(height),
                team.partial(jnp.maximum(value - height, 0)),
                wiring.partial(jnp.where(failed, terms.penalty * missed, 0)),
            )
        )
        return Reading(point, height, -self.basis.collect(reply.price), error, paid, paid == 0)

    def recover(self, best: Array, mean: PyTree, bound: Array, raw: Offer) -> tuple[Guess, Offer]:
        ports = self.team.wiring.shares + self.basis.expand(best)
        return Guess(ports, mean), Offer(raw.x, mean, bound)

    def floor(self, record: Record) -> Array:
        return record.lower
