"""What primal and dual decomposition share: a master method, and the average of its cuts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.decomposition import mixing
from nonsmooth_jax.decomposition.coordinator import Advice, Coordinator, Guess, Memory, Offer
from nonsmooth_jax.decomposition.record import Record
from nonsmooth_jax.decomposition.stepper import Stepper
from nonsmooth_jax.decomposition.subsystems.base import Kind, Reply, Terms
from nonsmooth_jax.decomposition.wiring import Basis
from nonsmooth_jax.methods.protocol import find_states

# With leeway to spare, a point's error is at least half of what it pays in penalties.
_PAID_SHARE = 0.25
# An unproved answer this far outside its limits has run off along a ray.
_RUNAWAY = 1e3


class Reading(NamedTuple):
    """The master's function at a point.

    Attributes:
        point: Where.
        height: The value of a minorant, whose slope is `slope`.
        slope: Its slope.
        error: How far the function may be above `height`.
        paid: The part of the value that is due to the leeway; zero if that is not reached.
        sound: Whether the replies gave a bound on the user's own problem.
    """

    point: Array
    height: Array
    slope: Array
    error: Array
    paid: Array
    sound: Array


class _Shared(NamedTuple):
    point: Array
    optimizer: PyTree
    best: Reading
    mixture: mixing.Mixture
    bounds: Array


class _Local(NamedTuple):
    payloads: PyTree
    anchor: Array


class Master(Coordinator):
    """What the two masters share. The anchor is the centre of the regularisation."""

    basis: Basis
    stepper: Stepper
    unit: Array
    signed: int
    averaging: bool

    def locate(self, guess: Guess) -> Array:
        """The master's variables for a guess."""
        raise NotImplementedError

    def payload(self, x: PyTree, ports: Array, prices: Array) -> PyTree:
        """What is kept of each reply, to be averaged."""
        raise NotImplementedError

    def read(self, point: Array, terms: Terms, reply: Reply) -> Reading:
        """Evaluate the master's function from the replies."""
        raise NotImplementedError

    def recover(self, best: Array, mean: PyTree, bound: Array, raw: Offer) -> tuple[Guess, Offer]:
        """What to try, given the best point and the averaged payload and bound."""
        raise NotImplementedError

    def floor(self, record: Record) -> Array:
        """A true lower bound on the master's function with unlimited leeway."""
        raise NotImplementedError

    def begin(self, guess: Guess) -> Memory:
        point, optimizer = self.stepper.begin(self.locate(guess))
        mixture = mixing.empty(self.size, self.signed, point.dtype)
        slots = len(mixture.ages)
        payload = self.payload(self.team.start(), *guess)
        payloads = jax.tree.map(lambda a: jnp.zeros((*a.shape, slots), a.dtype), payload)
        zero = jnp.zeros((), point.dtype)
        best = Reading(point, zero + jnp.inf, 0 * point, zero, zero, jnp.array(False))
        shared = _Shared(point, optimizer, best, mixture, jnp.zeros(slots, point.dtype))
        return Memory(shared, _Local(payloads, jnp.zeros_like(guess.ports)))

    def hear(
        self, memory: Memory, leeway: Array, terms: Terms, reply: Reply, raw: Offer, record: Record
    ) -> tuple[Memory, Advice, Guess, Offer]:
        (point, optimizer, best, mixture, bounds), local = memory
        team = self.team
        seen = self.read(point, terms, reply)
        far = jnp.abs(terms.excess(reply.ports)) > _RUNAWAY * leeway * team.scale.own
        lost = ((team.by_subsystem(far) > 0) & jnp.isinf(reply.error)).astype(team.dtype)
        usable = tree.all_finite(seen) & (team.wiring.sum(team.partial(lost)) == 0)
        seen = tree.where(usable, seen, best)
        best = tree.where(seen.height + seen.error <= best.height + best.error, seen, best)

        # A reply that gives no cut is not shown to the master, which is asked closer in instead.
        moved = self.stepper.step(optimizer, seen.height, seen.slope, seen.error)
        closer = self.stepper.redirect(optimizer, (point + best.point) / 2)
        following, optimizer = tree.where(usable, moved, closer)
        intercept = seen.height - tree.vdot(seen.slope, seen.point)
        extended, slot = mixing.insert(mixture, seen.slope, intercept)
        mixture, slot = tree.where(usable, (extended, slot), (mixture, len(bounds)))
        payload = self.payload(reply.x, reply.ports, reply.price)
        payloads, bounds = jax.tree.map(
            lambda stack, entry: stack.at[..., slot].set(entry, mode="drop"),
            (local.payloads, bounds),
            (payload, raw.bound),
        )
        nonnegative = self.stepper.nonnegative
        mixture, floor = mixing.solve(mixture, best.point, nonnegative, self.unit, team.scale.cost)
        averaged = (payload, raw.bound)
        started = jnp.isfinite(best.height)
        if self.averaging:
            mean = mixing.combine((payloads, bounds), mixture.weights)
            averaged = tree.where(started, mean, averaged)

        gap = jnp.where(started, best.height + best.error - floor, jnp.inf)
        proved_gap = jnp.minimum(gap, best.height - self.floor(record))
        cramped = (best.paid > 0) & (proved_gap <= _PAID_SHARE * best.paid)
        cramped |= jnp.any(jnp.abs(best.point) > leeway * self.unit) | ~started
        stuck = jnp.all(following == point) | ~tree.all_finite(following)
        primal = self.kind == Kind.ALLOCATED
        advice = Advice(
            gap,
            cramped,
            stuck | _has_ended(optimizer),
            best.sound & primal,
            best.sound & (not primal),
        )
        following = jnp.where(tree.all_finite(following), following, best.point)
        if self.forgiving:
            # No step can be told from noise while the best point's own error is much of the gap.
            rough = best.error > jnp.maximum(0.2 * proved_gap, 4 * seen.error)
            again = self.stepper.redirect(optimizer, best.point)
            following, optimizer = tree.where(rough, again, (following, optimizer))
        shared = _Shared(following, optimizer, best, mixture, bounds)
        memory = Memory(shared, local._replace(payloads=payloads))
        return memory, advice, *self.recover(best.point, *averaged, raw)

    def restart(self, memory: Memory, record: Record, wanted: Array) -> Memory:
        # More leeway only raises the function, so the cuts remain true.
        shared = memory.shared
        point, optimizer = self.stepper.begin(shared.best.point)
        best = shared.best._replace(height=jnp.full_like(shared.best.height, jnp.inf))
        fresh = shared._replace(point=point, optimizer=optimizer, best=best)
        return memory._replace(shared=tree.where(wanted, fresh, shared))


def _has_ended(optimizer: PyTree) -> Array:
    ended = jnp.array(False)
    for state in find_states(optimizer):
        if state.report.status is not None:
            ended |= state.report.status >= Status.STALLED
        ended |= (state.report.extras or {}).get("proved", False)
    return ended
