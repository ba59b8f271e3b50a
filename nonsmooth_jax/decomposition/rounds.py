"""One round: every subsystem solves one subproblem.

Most rounds are the coordinator's. Now and then a *check* looks for what the coordinator lacks:
it allocates, for a feasible point; if there is none yet, it tries to refute the problem; and it
prices, for a lower bound. A subsystem that cannot meet an allocation, or is unbounded at a price,
answers with the nearest that suits it. It is then pinned there, the others take up the difference,
and the round is tried again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nonsmooth_jax.core import loop, tree
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.decomposition import coordinator, schedule
from nonsmooth_jax.decomposition import record as records
from nonsmooth_jax.decomposition.coordinator import Advice, Coordinator, Guess, Memory, Offer
from nonsmooth_jax.decomposition.record import Record
from nonsmooth_jax.decomposition.schedule import Phase, Schedule, Settings
from nonsmooth_jax.decomposition.subsystems.base import Kind, Reply, Request, Terms, rounding
from nonsmooth_jax.decomposition.team import Team

# All the subproblems together may be wrong by this part of the tolerance.
_ACCURACY_SHARE = 0.1
# For a forgiving coordinator, they may also be wrong by this part of the present gap.
_GAP_SHARE = 0.005


class Shared(NamedTuple):
    """The working state that every device holds."""

    coordinator: PyTree
    advice: Advice
    schedule: Schedule
    residual: Array


class Local(NamedTuple):
    """The working state that is divided among the devices."""

    coordinator: PyTree
    warm: PyTree
    guess: Guess
    mobility: Array


class State(NamedTuple):
    """A run between rounds. `prices` is the history of the prices, if one is kept."""

    record: Record
    shared: Shared
    local: Local
    prices: Array | None = None


def begin(leader: Coordinator, record: Record) -> State:
    """Start from the record's ports and prices."""
    team, no = leader.team, jnp.array(False)
    guess, unknown = Guess(record.ports, record.prices), jnp.full((), jnp.inf, team.dtype)
    memory, advice = leader.begin(guess), Advice(unknown, no, no, no, no)
    shared = Shared(memory.shared, advice, schedule.begin(leader.size, team.dtype), unknown)
    return State(record, shared, Local(memory.local, team.cold, guess, jnp.ones_like(guess.ports)))


def play(leader: Coordinator, settings: Settings, now: loop.Loop) -> tuple[State, loop.Observation]:
    """The step of the loop."""
    record, shared, local, price_history = now.state
    team, wiring, plan = leader.team, leader.team.wiring, shared.schedule
    leading, refuting = plan.phase == Phase.LEAD, plan.phase == Phase.REFUTE
    memory = Memory(shared.coordinator, local.coordinator)

    request = _request(leader, settings, now.state)
    reply, warm = team.respond(local.warm, request)
    raw = Offer(reply.x, reply.price, wiring.sum(team.partial(reply.bound)))

    def lead() -> tuple[Memory, Advice, Guess, Offer, Array, Array]:
        heard, advice, guess, offer = leader.hear(
            memory, plan.leeway, request.terms, reply, raw, record
        )
        free = jnp.ones_like(local.mobility)
        if settings.projecting:
            ports = wiring.allocation(team.evaluate(offer.x)[1], free)
            offer = offer._replace(x=team.approach(offer.x, ports))
        return heard, advice, guess, offer, free, _residual(leader, reply)

    def check() -> tuple[Memory, Advice, Guess, Offer, Array, Array]:
        guess, mobility = _pin(team, plan.phase, request.terms, reply, local)
        return memory, shared.advice, guess, raw, mobility, shared.residual

    memory, advice, guess, offer, mobility, residual = jax.lax.cond(leading, lead, check)
    record, feasible = records.offer_point(team, record, offer.x)
    lower, prices, size = records.weak_duality(team, offer.prices, offer.bound, reply.ports)
    record = tree.where(refuting, record, records.offer_bound(record, lower, prices))
    outcome = schedule.Outcome(
        has_point=feasible | (leading & advice.has_point),
        has_bound=(leading & advice.has_bound) | (~leading & (lower > -jnp.inf)),
        # With no objective, a feasible problem has optimum zero.
        refuted=refuting & (lower > 8 * rounding(team.dtype) * size),
        broken=jnp.isnan(residual),
    )
    moved, restart, status = schedule.advance(
        plan, settings, now.steps + 1, record, advice, outcome, team.scale.cost
    )
    memory = leader.restart(memory, record, restart)

    if price_history is not None:
        asked = leading & (leader.kind != Kind.ALLOCATED)
        shown = jnp.where(asked, request.terms.price, guess.prices)
        shown = wiring.prices(shown, jnp.ones_like(mobility))
        price_history = price_history.at[now.calls].set(wiring.published(shown), mode="drop")
    local = Local(
        memory.local,
        tree.where(leading, warm, local.warm),
        guess,
        jnp.where(moved.phase == plan.phase, mobility, 1),
    )
    state = State(record, Shared(memory.shared, advice, moved, residual), local, price_history)
    seen = {"value": record.upper, "lower_bound": record.lower, "residual": residual}
    seen["gap"] = jnp.maximum(record.upper - record.lower, 0)
    return state, loop.Observation((), record.upper, status, seen)


def _request(leader: Coordinator, settings: Settings, state: State) -> Request:
    (record, shared, local, _), team = state, leader.team
    phase, leeway = shared.schedule.phase, shared.schedule.leeway
    branches = (
        lambda: leader.ask(Memory(shared.coordinator, local.coordinator), leeway),
        lambda: coordinator.allocated(
            team, team.wiring.allocation(local.guess.ports, local.mobility), leeway
        ),
        lambda: coordinator.priced(
            team, team.wiring.prices(local.guess.prices, local.mobility), leeway
        ),
    )
    branch = jnp.minimum(phase, 2)
    kind = jnp.array([leader.kind, Kind.ALLOCATED, Kind.PRICED], jnp.int32)[branch]
    accuracy = _ACCURACY_SHARE * settings.tol * schedule.objective_size(record, team.scale.cost)
    if leader.forgiving:
        gap = jnp.minimum(record.upper - record.lower, shared.advice.gap)
        loose = _GAP_SHARE * jnp.minimum(gap, 0.1 * team.scale.cost)
        accuracy = jnp.where(phase == Phase.LEAD, jnp.fmax(accuracy, loose), accuracy)
    return Request(
        jax.lax.switch(branch, branches),
        kind,
        weight=(phase != Phase.REFUTE).astype(team.dtype),
        accuracy=accuracy / team.scale.subsystems,
        exact=(phase != Phase.LEAD) | (kind != Kind.PRICED),
        max_steps=settings.subproblem_steps,
    )


def _pin(team: Team, phase: Array, terms: Terms, reply: Reply, local: Local) -> tuple[Guess, Array]:
    """Take over what could not be met, and make those ports the last to move again."""
    allocating, pricing = phase == Phase.ALLOCATE, phase == Phase.PRICE
    missed = jnp.abs(terms.excess(reply.ports)) > records.negligible_level(team, terms.target) / 2
    refused = jnp.abs(reply.price - terms.price) > records.negligible_price(team, terms.price) / 2
    missed &= allocating & jnp.isfinite(reply.ports)
    refused &= pricing & jnp.isfinite(reply.price)
    guess = Guess(
        jnp.where(missed, reply.ports, jnp.where(allocating, terms.target, local.guess.ports)),
        jnp.where(refused, reply.price, jnp.where(pricing, terms.price, local.guess.prices)),
    )
    pinned, eps = missed | refused, jnp.finfo(team.dtype).eps
    beside = team.per_port(team.by_subsystem(pinned) > 0)
    mobility = jnp.where(pinned, eps * eps, jnp.where(beside, eps, 1)).astype(team.dtype)
    return guess, jnp.minimum(local.mobility, mobility)


def _residual(leader: Coordinator, reply: Reply) -> Array:
    """The norm of the public variables' disagreement and of the resources' violations."""
    wiring, netlist = leader.team.wiring, leader.team.wiring.netlist
    totals = wiring.sum(wiring.by_link(reply.ports))
    excess = (totals - netlist.capacity)[: netlist.resources]
    excess = jnp.where(netlist.one_sided[: netlist.resources], jnp.maximum(excess, 0), excess)
    spread = jnp.where(wiring.on_net, reply.ports - wiring.spread(totals / netlist.counts), 0)
    spoiled = leader.team.partial(jnp.where(jnp.isnan(reply.cost), reply.cost, 0))
    return jnp.sqrt(wiring.sum(wiring.partial(spread**2) + spoiled) + jnp.sum(excess**2))
